import { isDate, isUint8Array } from 'node:util/types';
import { classOf, isObject } from '../../../support/values';
import { type Tagged, TaggedJson } from '../../objects/json/tagged-json';
import type { TypeNames } from '../../objects/json/type-registry';
import { leadsToDecorated } from '../../objects/walk/copy';
import type { Schema } from '../../schema/schema';
import type { ParcelTypes } from './parcel-types';

/** A value as JSON, with the names of the decorated classes in it. */
export interface ParcelContent {
  readonly classes: readonly string[];
  readonly value: Tagged;
}

export function toContent(schema: Schema, types: ParcelTypes, value: unknown, label: string): ParcelContent {
  const classes = new Set<string>();
  const json = new LenientJson(schema, types, label, (name) => classes.add(name));
  const tagged = json.tag(value);
  return { classes: [...classes], value: tagged };
}

export function fromContent(types: ParcelTypes, { classes, value }: ParcelContent, label: string): unknown {
  const names: TypeNames = {
    byName: (name: string) => types.classForReading(name, classes.includes(name)),
    byClass: () => undefined,
  };
  return new TaggedJson(names, new Set(), label, false).untag(value);
}

/** Keeps the classes around personal data, and treats what travels beside it as `JSON.stringify` would. */
class LenientJson extends TaggedJson {
  constructor(
    private readonly schema: Schema,
    private readonly parcelTypes: ParcelTypes,
    label: string,
    onDecorated: (name: string) => void,
  ) {
    const byClass: TypeNames['byClass'] = (type) => {
      const named = parcelTypes.nameForWriting(type);
      if (schema.planOf(type)) onDecorated(named.name);
      return named;
    };
    super({ byClass, byName: () => undefined }, new Set(), label, false);
  }

  override tag(value: unknown, depth = 0): Tagged {
    return super.tag(this.simplified(value), depth);
  }

  private simplified(value: unknown): unknown {
    if (typeof value === 'function' || typeof value === 'symbol') return undefined;
    if (!isObject(value) || isUint8Array(value)) return value;
    if (isDate(value)) return new Date(value.getTime());
    if (Array.isArray(value)) return classOf(value) === Array ? value : Array.from(value);
    const { toJSON } = value as { toJSON?: unknown };
    const { schema, parcelTypes } = this;
    if (typeof toJSON !== 'function' || schema.planOfInstance(value) || parcelTypes.isListed(classOf(value)))
      return value;
    const shown: unknown = toJSON.call(value);
    // Ciphertext that toJSON takes out of its instance could not be decrypted again.
    const keepsInstances = isObject(shown) && leadsToDecorated(schema, shown);
    return keepsInstances || !leadsToDecorated(schema, value) ? shown : value;
  }
}
