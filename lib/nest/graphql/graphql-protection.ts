import { Inject, Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import { ExternalContextCreator, ModulesContainer } from '@nestjs/core';
import { FieldEncrypter } from '../../core';
import { applicationOf, invalidOption } from '../../core/spi';
import { type Class, isObject } from '../../support/values';
import { declaredInterceptors } from '../enhancers/declared';
import { type Protector, protectorOf } from '../enhancers/protector';
import { isOnHandler } from '../enhancers/response-shapes';
import { unsupportedNest } from '../enhancers/seam';
import { type Declaration, protectFields } from './fields';
import { type GraphqlSchema, type GraphqlType, rememberClasses } from './object-types';

// The entry to this folder. Nest runs no interceptor for a field resolver unless it is told to, and none at all for
// what GraphQL reads from a promise or a method. So the finished schema gets the protection itself.

const OPTIONS_TOKEN = 'GqlModuleOptions';
const ROOT_TYPES = ['Query', 'Mutation', 'Subscription'];

interface GraphqlOptions {
  readonly fieldResolverEnhancers?: readonly string[];
}

interface ResolverMetadata {
  readonly type: string;
  readonly name: string;
  readonly methodName: string;
}

interface Handler extends ResolverMetadata {
  readonly instance: object;
}

interface Explorer {
  explore(): unknown;
}

interface TypeStorage {
  getAllObjectTypeDefinitions(): { target: Class; type: GraphqlType }[];
}

/** Protects the schema of each `GraphQLModule` in which a resolver has one of the interceptors. */
@Injectable()
export class GraphqlProtection implements OnApplicationBootstrap {
  constructor(
    @Inject(ModulesContainer) private readonly modules: ModulesContainer,
    @Inject(ExternalContextCreator) private readonly contextCreator: ExternalContextCreator,
    @Inject(FieldEncrypter) private readonly encrypter: FieldEncrypter,
  ) {}

  onApplicationBootstrap(): void {
    for (const { providers } of this.modules.values()) {
      const options = providers.get(OPTIONS_TOKEN)?.instance as GraphqlOptions | undefined;
      if (options) this.protect(instancesIn(providers), options);
    }
  }

  private protect(providers: unknown[], options: GraphqlOptions): void {
    const explorer = withMember<Explorer>(providers, 'createContextCallback');
    if (!explorer) throw unsupportedNest('GraphQL module');
    const declarations = new Map<string, Declaration[]>();
    for (const handler of handlersOf(explorer)) {
      const declared = this.declarationsOf(handler, options);
      if (declared.length > 0) declarations.set(`${handler.type}.${handler.name}`, declared);
    }
    if (declarations.size === 0) return;
    const schema = withMember<{ schema: GraphqlSchema }>(providers, 'schema')?.schema;
    if (!schema?.getTypeMap) throw unsupportedNest('GraphQL schema');
    rememberClasses(schema, this.decoratedClasses());
    protectFields(schema, declarations);
  }

  private declarationsOf(
    { instance, type, name, methodName }: Handler,
    options: GraphqlOptions,
  ): Declaration[] {
    const method = Reflect.get(instance, methodName) as object;
    const interceptors = declaredInterceptors(this.contextCreator, instance, method);
    const isRunByNest =
      ROOT_TYPES.includes(type) || Boolean(options.fieldResolverEnhancers?.includes('interceptors'));
    if (name === '__resolveReference' && interceptors.length > 0 && !isRunByNest) {
      throw invalidOption(
        `The reference resolver of ${type} would run without its interceptors. Give GraphQLModule the option fieldResolverEnhancers: ['interceptors'].`,
      );
    }
    return interceptors.map((interceptor) => {
      const protector = protectorOf(interceptor) as Protector;
      // On a class or globally, the option cannot be meant for the fields of every type.
      const named = isOnHandler(interceptor, method) ? protector.options.type : undefined;
      return { protector, isRunByNest, type: named };
    });
  }

  /** Only a class with a subject of its own can be protected apart from the object above it. */
  private decoratedClasses(): Map<string, Class> {
    const { schema } = applicationOf(this.encrypter, 'GdprModule');
    const providers = [...this.modules.values()].flatMap((module) => instancesIn(module.providers));
    const definitions = withMember<TypeStorage>(
      providers,
      'getAllObjectTypeDefinitions',
    )?.getAllObjectTypeDefinitions();
    const decorated = definitions?.filter(({ target }) => schema.planOf(target)?.subjects.length) ?? [];
    return new Map(decorated.map(({ type, target }) => [type.name, target]));
  }
}

/** Has a stand-in for Nest's explorer go through the resolvers once more, and make nothing of them. */
function handlersOf(explorer: Explorer): Handler[] {
  const handlers: Handler[] = [];
  const note = (
    instance: object,
    _prototype: object,
    _wrapper: object,
    _module: object,
    metadata: ResolverMetadata,
  ): void => void handlers.push({ ...metadata, instance });
  const standIn = Object.assign(Object.create(explorer) as Explorer, {
    createContextCallback: note,
    createSubscriptionMetadata: (
      _driver: object,
      createCallback: () => void,
      _options: object,
      metadata: object,
    ) => {
      createCallback();
      return metadata;
    },
    serializedGraph: { insertEntrypoint: (): void => undefined },
  });
  standIn.explore();
  if (handlers.some(({ methodName }) => typeof methodName !== 'string'))
    throw unsupportedNest('GraphQL explorer');
  return handlers;
}

function instancesIn(providers: Map<unknown, { instance: unknown }>): unknown[] {
  return [...providers.values()].map(({ instance }) => instance);
}

/** Only a member of a class counts, so that the module's options are not taken for a service. */
function withMember<T>(providers: unknown[], name: string): T | undefined {
  return providers.find(
    (provider) => isObject(provider) && name in Object(Object.getPrototypeOf(provider)),
  ) as T | undefined;
}
