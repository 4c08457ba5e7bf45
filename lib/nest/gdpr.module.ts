import { type DynamicModule, Inject, Module, Optional, type Provider, type Type } from '@nestjs/common';
import { APP_FILTER, ModulesContainer } from '@nestjs/core';
import {
  CryptoEngine,
  FieldEncrypter,
  FieldEncryptingSerializer,
  KeyService,
  SubjectExporter,
} from '../core';
import { ENCRYPTER_OPTIONS, encrypterOptionsIn } from '../core/objects/field-encrypter';
import { loadIfInstalled } from '../core/peers';
import { invalidOption, rejectUnknownOptions } from '../core/spi';
import { ApplicationProtection } from './application-protection';
import { setHookOrder } from './container';
import { defaultEngine } from './default-engine';
import { DrainModule } from './drain.module';
import { DecryptPipe } from './enhancers/decrypt.pipe';
import { GdprExceptionFilter } from './enhancers/gdpr-exception.filter';
import { DecryptInterceptor, EncryptInterceptor, RedactInterceptor } from './enhancers/interceptors';
import {
  GDPR_OPTIONS,
  type GdprModuleAsyncOptions,
  type GdprModuleOptions,
  type GdprOptionsFactory,
} from './gdpr-options';
import { GdprHealthIndicator } from './gdpr.health';

/** Provides the library's services everywhere, and protects the application's data sources and event bus. */
@Module({})
export class GdprModule {
  /** @internal */
  constructor(
    @Inject(ModulesContainer) modules: ModulesContainer,
    @Optional() @Inject(CryptoEngine) engine?: CryptoEngine,
  ) {
    if (!engine)
      throw invalidOption(
        'GdprModule alone protects nothing. Import GdprModule.forRoot() in the root module.',
      );
    setHookOrder(modules, GdprModule, 'outermost');
  }

  /** Import it once, in the root module. With no engine, keys go in the database of the default `DataSource`. */
  static forRoot(options: GdprModuleOptions = {}): DynamicModule {
    return GdprModule.forRootAsync({ useFactory: () => options });
  }

  /** The same, with options that come from other providers. */
  static forRootAsync(options: GdprModuleAsyncOptions): DynamicModule {
    const shared = services();
    return {
      module: GdprModule,
      global: true,
      imports: [...(options.imports ?? []), DrainModule],
      providers: [
        ...optionProviders(options),
        ...shared,
        { provide: APP_FILTER, useClass: GdprExceptionFilter },
      ],
      exports: shared,
    };
  }
}

function optionProviders({ inject, useFactory, useClass, useExisting }: GdprModuleAsyncOptions): Provider[] {
  if (useFactory) return [{ provide: GDPR_OPTIONS, inject, useFactory }];
  const source = useClass ?? useExisting;
  if (!source) throw invalidOption('GdprModule.forRootAsync needs useFactory, useClass or useExisting.');
  const fromSource = (factory: GdprOptionsFactory): unknown => factory.createGdprOptions();
  return [
    ...(useClass ? [useClass] : []),
    { provide: GDPR_OPTIONS, inject: [source], useFactory: fromSource },
  ];
}

function services(): Provider[] {
  const cqrs = loadIfInstalled('@nestjs/cqrs') as { EventBus: Type } | undefined;
  return [
    {
      provide: CryptoEngine,
      inject: [GDPR_OPTIONS, ModulesContainer],
      useFactory: (options: GdprModuleOptions, modules: ModulesContainer): CryptoEngine => {
        if (!options) throw invalidOption('The factory of GdprModule returned nothing. Return its options.');
        rejectUnknownOptions('GdprModule', options, ['engine', 'events', ...ENCRYPTER_OPTIONS]);
        return options.engine ?? defaultEngine(modules);
      },
    },
    {
      provide: FieldEncrypter,
      inject: [CryptoEngine, GDPR_OPTIONS],
      useFactory: (engine: CryptoEngine, options: GdprModuleOptions) =>
        new FieldEncrypter(engine, encrypterOptionsIn(options)),
    },
    {
      provide: FieldEncryptingSerializer,
      inject: [FieldEncrypter, GDPR_OPTIONS],
      useFactory: (encrypter: FieldEncrypter, { serializer }: GdprModuleOptions) =>
        new FieldEncryptingSerializer(encrypter, serializer),
    },
    {
      provide: KeyService,
      inject: [CryptoEngine],
      useFactory: (engine: CryptoEngine) => new KeyService(engine),
    },
    {
      provide: SubjectExporter,
      inject: [FieldEncrypter],
      useFactory: (encrypter: FieldEncrypter) => new SubjectExporter(encrypter),
    },
    {
      provide: ApplicationProtection,
      inject: [
        ModulesContainer,
        FieldEncrypter,
        GDPR_OPTIONS,
        ...(cqrs ? [{ token: cqrs.EventBus, optional: true }] : []),
      ],
      useFactory: (
        modules: ModulesContainer,
        encrypter: FieldEncrypter,
        { events }: GdprModuleOptions,
        bus: unknown,
      ) => new ApplicationProtection(modules, encrypter, events, bus),
    },
    GdprHealthIndicator,
    EncryptInterceptor,
    DecryptInterceptor,
    RedactInterceptor,
    DecryptPipe,
  ];
}
