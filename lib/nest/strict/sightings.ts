import { isMap } from 'node:util/types';
import { isList, isObject, isPlainObject } from '../../support/values';
import { GATEWAY, type Kind, kindOf } from './kinds';

/** A provider or a controller. */
export interface Member {
  readonly token: unknown;
  readonly instance: unknown;
}

/** One place where a way out was found: as a provider's value, or in one of its properties. */
export interface Sighting {
  readonly wayOut: object;
  readonly kind: Kind;
  readonly name: string;
  readonly token: unknown;
  readonly holder?: object;
}

/** A longer collection holds data, and no clients. */
const MOST_MEMBERS = 1000;

export function nameOfToken(token: unknown): string {
  if (typeof token === 'function') return token.name;
  return typeof token === 'symbol' ? (token.description ?? 'Symbol') : String(token);
}

/** The providers themselves come first, since a token is the best name. */
export function sightingsAmong(members: readonly Member[]): Sighting[] {
  const provided: Sighting[] = [];
  const held: Sighting[] = [];
  for (const { token, instance } of members) {
    if (!isObject(instance)) continue;
    const kind = kindOf(instance);
    if (kind) provided.push({ wayOut: instance, kind, name: nameOfToken(token), token });
    // What a client holds is its own connection.
    if (!kind || kind === GATEWAY) held.push(...sightingsIn(instance, token));
  }
  return [...provided, ...held];
}

function sightingsIn(holder: object, token: unknown): Sighting[] {
  if (ArrayBuffer.isView(holder)) return [];
  const properties: [string, unknown][] =
    isList(holder) || isMap(holder)
      ? [['', holder]]
      : Object.entries(Object.getOwnPropertyDescriptors(holder)).map(([key, { value }]) => [
          `.${key}`,
          value,
        ]);
  return properties.flatMap(([path, value]) =>
    [value, ...membersOf(value)].filter(isObject).flatMap((wayOut) => {
      const kind = kindOf(wayOut);
      // A plain object is most often another module's options, with the connection that its queue or cache uses.
      if (!kind || (!kind.fix && (isPlainObject(holder) || (wayOut !== value && isPlainObject(value)))))
        return [];
      return { wayOut, kind, name: nameOfToken(token) + path, token, holder };
    }),
  );
}

function membersOf(value: unknown): unknown[] {
  if (!isObject(value) || kindOf(value)) return [];
  if (isPlainObject(value))
    return Object.values(Object.getOwnPropertyDescriptors(value)).map((property): unknown => property.value);
  if (!isList(value) && !isMap(value)) return [];
  return ('size' in value ? value.size : value.length) > MOST_MEMBERS ? [] : [...value.values()];
}
