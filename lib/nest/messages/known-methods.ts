import { ConfigurationException, ErrorCode } from '../../core';
import { invalidOption } from '../../core/spi';

/** What Nest calls on any provider that has them. */
const LIFECYCLE_HOOKS = [
  'onModuleInit',
  'onApplicationBootstrap',
  'onModuleDestroy',
  'beforeApplicationShutdown',
  'onApplicationShutdown',
];

/** A view of the target in which some members are others. Its own methods that call them get the new ones too. */
export function withMembers<T extends object>(target: T, members: Readonly<Record<string, unknown>>): T {
  return new Proxy(target, {
    get: (_target, name): unknown =>
      Reflect.get(Object.hasOwn(members, name) && name in target ? members : target, name),
  });
}

/** A view of the target whose methods throw unless they are `known`, since any other might send clear data. */
export function withKnownMethodsOnly<T extends object>(
  target: T,
  known: readonly string[],
  where: string,
  fix: string,
): T {
  const allowed = new Set([...known, ...LIFECYCLE_HOOKS]);
  return new Proxy(target, {
    get(_target, name): unknown {
      const member: unknown = Reflect.get(target, name);
      if (typeof member !== 'function' || typeof name === 'symbol' || name in Object.prototype) return member;
      if (allowed.has(name)) return member.bind(target);
      return (): never => {
        throw new ConfigurationException(
          ErrorCode.UnknownMethod,
          `${where} does not know the method ${name}, which might send clear data. ${fix}`,
        );
      };
    },
  });
}

export function allowedMethodsIn({ allow = [] }: { allow?: readonly string[] }): readonly string[] {
  if (Array.isArray(allow) && allow.every((name) => typeof name === 'string')) return allow;
  throw invalidOption('The option allow must be a list of names of methods.');
}
