import {
  ConfigurableModuleBuilder,
  type DynamicModule,
  Inject,
  Module,
  Optional,
  type Provider,
  type Type,
} from '@nestjs/common';
import {
  APP_FILTER,
  DiscoveryModule,
  DiscoveryService,
  ExternalContextCreator,
  ModulesContainer,
} from '@nestjs/core';
import {
  CryptoEngine,
  FieldEncrypter,
  type FieldEncrypterOptions,
  FieldEncryptingSerializer,
  KeyService,
  SubjectExporter,
} from '../core';
import { encrypterOptionsIn, invalidOption } from '../core/spi';
import { undefinedIfMissing } from '../support/missing-module';
import { ApplicationProtection } from './application-protection';
import { defaultEngine } from './default-engine';
import { DrainModule } from './drain.module';
import { DecryptPipe } from './enhancers/decrypt.pipe';
import { GdprExceptionFilter } from './enhancers/gdpr-exception.filter';
import { DecryptInterceptor, EncryptInterceptor, RedactInterceptor } from './enhancers/interceptors';
import type { GdprModuleAsyncOptions, GdprModuleOptions } from './gdpr-options';
import { GdprHealthIndicator } from './gdpr.health';
import { GraphqlProtection } from './graphql/graphql-protection';
import { setHookOrder } from './hook-order';
import { SweepTimer } from './sweep-timer';
import { GatewayProtection } from './sockets/gateway-protection';
import { WAYS_OUT } from './strict/way-out';
import { WaysOut } from './strict/ways-out';

// The entry to this folder. The module provides the services of core, `ApplicationProtection` attaches them to the
// application's data sources and event bus, and `enhancers` and `messages` serve HTTP and microservices.

const { ConfigurableModuleClass, MODULE_OPTIONS_TOKEN: GDPR_OPTIONS } =
  new ConfigurableModuleBuilder<GdprModuleOptions>({ moduleName: 'Gdpr' })
    .setClassMethodName('forRoot')
    .setFactoryMethodName('createGdprOptions')
    .build();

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
    if (!options.useFactory && !options.useClass && !options.useExisting)
      throw invalidOption('GdprModule.forRootAsync needs useFactory, useClass or useExisting.');
    const { imports = [], providers = [] } = ConfigurableModuleClass.forRootAsync(options);
    const shared = services();
    return {
      module: GdprModule,
      global: true,
      imports: [...imports, DiscoveryModule, DrainModule],
      providers: [
        ...providers,
        // Nest 11 calls start-up hooks in this order, and strict mode must hear of gateways that cannot be protected.
        GatewayProtection,
        ...shared,
        GraphqlProtection,
        { provide: APP_FILTER, useClass: GdprExceptionFilter },
      ],
      exports: shared,
    };
  }
}

function encrypterOptionsOf(options: GdprModuleOptions | undefined): FieldEncrypterOptions {
  if (!options) throw invalidOption('The factory of GdprModule returned nothing. Return its options.');
  return encrypterOptionsIn('GdprModule', options, ['engine', 'events', 'strict', 'sweep']);
}

/** The `EventBus` is injected where there is one, so that it is protected before any provider can publish. */
function eventBusIfAny(): { token: Type; optional: true }[] {
  try {
    return [{ token: (require('@nestjs/cqrs') as { EventBus: Type }).EventBus, optional: true }];
  } catch (error) {
    return undefinedIfMissing('@nestjs/cqrs', error) ?? [];
  }
}

function services(): Provider[] {
  return [
    {
      provide: CryptoEngine,
      inject: [GDPR_OPTIONS, DiscoveryService],
      useFactory: (options: GdprModuleOptions, discovery: DiscoveryService): CryptoEngine => {
        // A misspelt "engine" must be reported as that, and not lead to the default one.
        encrypterOptionsOf(options);
        return options.engine ?? defaultEngine(discovery);
      },
    },
    {
      provide: FieldEncrypter,
      inject: [CryptoEngine, GDPR_OPTIONS],
      useFactory: (engine: CryptoEngine, options: GdprModuleOptions) =>
        new FieldEncrypter(engine, encrypterOptionsOf(options)),
    },
    {
      provide: FieldEncryptingSerializer,
      inject: [FieldEncrypter, GDPR_OPTIONS],
      useFactory: (encrypter: FieldEncrypter, { serializer }: GdprModuleOptions) =>
        new FieldEncryptingSerializer(encrypter, serializer),
    },
    {
      provide: KeyService,
      inject: [CryptoEngine, FieldEncrypter],
      useFactory: (engine: CryptoEngine, { schema }: FieldEncrypter) => KeyService.of(engine, schema),
    },
    {
      provide: SubjectExporter,
      inject: [FieldEncrypter],
      useFactory: (encrypter: FieldEncrypter) => new SubjectExporter(encrypter),
    },
    {
      provide: ApplicationProtection,
      inject: [DiscoveryService, FieldEncrypter, GDPR_OPTIONS, ...eventBusIfAny()],
      useFactory: (
        discovery: DiscoveryService,
        encrypter: FieldEncrypter,
        { events }: GdprModuleOptions,
        bus: unknown,
      ) => new ApplicationProtection(discovery, encrypter, events, bus),
    },
    {
      provide: SweepTimer,
      inject: [KeyService, GDPR_OPTIONS],
      useFactory: (keys: KeyService, { sweep }: GdprModuleOptions) => new SweepTimer(keys, sweep),
    },
    {
      provide: WAYS_OUT,
      inject: [DiscoveryService, ExternalContextCreator, GDPR_OPTIONS, ApplicationProtection],
      useFactory: (
        discovery: DiscoveryService,
        contextCreator: ExternalContextCreator,
        { strict }: GdprModuleOptions,
        protection: ApplicationProtection,
      ) => new WaysOut(discovery, contextCreator, strict, () => protection.onApplicationShutdown()),
    },
    GdprHealthIndicator,
    EncryptInterceptor,
    DecryptInterceptor,
    RedactInterceptor,
    DecryptPipe,
  ];
}
