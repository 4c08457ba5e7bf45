import { type Class, isObject } from '../../support/values';
import { reported } from '../enhancers/gdpr-exception.filter';
import type { Protector } from '../enhancers/protector';
import {
  type GraphqlField,
  type GraphqlSchema,
  type GraphqlType,
  namedTypeOf,
  type Resolve,
  type ResponsePath,
} from './object-types';
import { Place, type Turn } from './place';

/** An interceptor that applies to a resolver. */
export interface Declaration {
  readonly protector: Protector;
  readonly isRunByNest: boolean;
  /** The class that the resolver's own interceptor names for a plain result. */
  readonly type?: Class;
}

/** What conceals the fields beneath each place in a response. */
const concealing = new WeakMap<ResponsePath, readonly Protector[]>();

/**
 * Gives each resolver its interceptors, by `Type.field`. Encryption and redaction also hold for every field beneath
 * it, so that a query cannot reach clear data by asking for more.
 */
export function protectFields(schema: GraphqlSchema, declarations: ReadonlyMap<string, Declaration[]>): void {
  const objectTypes = Object.values(schema.getTypeMap()).filter(
    (type) => type.getInterfaces && !type.name.startsWith('__'),
  );
  for (const type of objectTypes) {
    const owners = [type, ...(type.getInterfaces?.() ?? [])];
    for (const field of Object.values(type.getFields?.() ?? {})) {
      const declared = owners.map(({ name }) => declarations.get(`${name}.${field.name}`)).find(Boolean);
      if (declared || field.resolve || isComposite(field.type)) {
        // Nest's interceptors see a subscription's events, but not what its option `resolve` makes of them.
        const isSubscription = type === schema.getSubscriptionType();
        field.resolve = protecting(field, declared ?? [], isSubscription && field.resolve !== undefined);
      }
    }
  }
}

function protecting(field: GraphqlField, declared: readonly Declaration[], isRemade: boolean): Resolve {
  const resolve = field.resolve ?? readingProperty(field.name);
  return (parent, args, context, info) => {
    const inherited = concealingAt(info.path.prev).filter(
      (one) => !declared.some(({ protector }) => protector === one),
    );
    if (declared.length + inherited.length === 0) return resolve(parent, args, context, info);
    const own = declared.map(({ protector }) => protector);
    if (own.length > 0) concealing.set(info.path, [...inherited, ...own.filter(({ conceals }) => conceals)]);
    const place = new Place(field.name, parent, info);
    const resolved = resolve(parent, args, context, info);
    // Most fields are scalars that came with their parent, and these need not wait.
    if (own.length === 0 && !isObject(resolved) && place.cameWithParent(resolved, inherited[0]))
      return resolved;
    return Promise.resolve(resolved).then((value) => {
      const turns: Turn[] = [
        ...inherited.map((protector) => ({ protector, hasSeen: place.cameWithParent(value, protector) })),
        ...declared
          .filter(({ protector, isRunByNest }) => protector.conceals || !isRunByNest)
          .map(({ protector, isRunByNest, type }) => ({
            protector,
            hasSeen: isRunByNest && !isRemade,
            type,
          })),
      ];
      return protectResult(value, turns, place);
    });
  };
}

/** A list may be any iterable, and may hold promises, each of which fails on its own. */
async function protectResult(value: unknown, turns: readonly Turn[], place: Place): Promise<unknown> {
  if (value == null || value instanceof Error) return value;
  if (place.isList && isObject(value) && Symbol.iterator in value) {
    const members = [...(value as Iterable<unknown>)];
    if (!Array.isArray(value) || members.some(isThenable)) {
      const unseen = turns.map((turn) => ({ ...turn, hasSeen: false }));
      return members.map(async (member) => protectResult(await member, unseen, place));
    }
  }
  try {
    let result: unknown = value;
    for (const turn of turns.toReversed()) result = await place.protect(result, turn);
    return result;
  } catch (error) {
    throw reported(error);
  }
}

function concealingAt(path: ResponsePath | undefined): readonly Protector[] {
  return path ? (concealing.get(path) ?? concealingAt(path.prev)) : [];
}

/** What GraphQL does for a field that has no resolver. */
function readingProperty(name: string): Resolve {
  return (parent, args, context, info) => {
    const property: unknown = isObject(parent) ? Reflect.get(parent, name) : undefined;
    return typeof property === 'function'
      ? (property.call(parent, args, context, info) as unknown)
      : property;
  };
}

function isComposite(type: GraphqlType): boolean {
  const named = namedTypeOf(type);
  return 'getFields' in named || 'getTypes' in named;
}

function isThenable(value: unknown): boolean {
  return isObject(value) && 'then' in value;
}
