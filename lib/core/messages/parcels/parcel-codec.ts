import { everythingIn, isSearchable } from '../../../support/object-graph';
import { processWide } from '../../../support/process-wide';
import { type Class, isObject, isPlainObject, isTextOrBytes } from '../../../support/values';
import { ConfigurationException, DataException, ErrorCode, GdprException } from '../../exceptions';
import { isClear, personalValuesIn, searchedWalk } from '../../objects/clear-values';
import type { FieldEncrypter } from '../../objects/field-encrypter';
import { copyGraph, leadsToDecorated } from '../../objects/walk/copy';
import { requireTransparent } from '../../objects/walk/wrappers';
import type { Schema } from '../../schema/schema';
import {
  lookalikeIn,
  parsedJsonIn,
  type Resemblance,
  resemblancesIn,
  warnOfResemblances,
} from '../lookalikes';
import { fromContent, type ParcelContent, toContent } from './parcel-json';
import { ParcelTypes } from './parcel-types';

const VERSION = 1;

interface Parcel extends ParcelContent {
  readonly $gdpr: number;
  /** The groups that were encrypted already when the value was given. */
  readonly given?: readonly string[];
}

/** Parcels that were made here or read from a store. One that a user typed is data like any other. */
const genuine = processWide('parcels', () => new WeakSet<object>());

/**
 * For a place that keeps a value as JSON and hands it back later, such as a queue or a cache. Nothing there says which
 * class a value had, so one with decorated instances is stored as a parcel: an encrypted copy that names its classes.
 * Any other value is stored as it is.
 */
export class ParcelCodec {
  private readonly schema: Schema;
  private readonly types: ParcelTypes;

  /** `label` begins a sentence about the value. `types` are the classes that the option of that name lists. */
  constructor(
    private readonly encrypter: FieldEncrypter,
    private readonly label: string,
    types: readonly Class[] | undefined,
  ) {
    this.schema = encrypter.schema;
    this.types = new ParcelTypes(this.schema, types);
  }

  /** What to store. With `isPersonal`, one property like a decorated one shows that an object has lost its class. */
  async pack(value: unknown, isPersonal = false): Promise<unknown> {
    if (isTextOrBytes(value)) this.requireClasses(parsedJsonIn(value), isPersonal);
    if (!isObject(value) || genuine.has(value)) return value;
    const { schema, label } = this;
    for (const part of everythingIn(value))
      if (isObject(part) && !schema.planOfInstance(part))
        requireTransparent(schema, part, isSearchable(part) ? undefined : label);
    this.requireClasses(value, isPersonal);
    if (!leadsToDecorated(schema, value) && !isParcel(value)) return value;

    const copy = await copyGraph(schema, value);
    const lookalikes = personalValuesIn(schema, copy, undefined).filter((found) => !isClear(found));
    await this.encrypter.encrypt(copy, { search: true });
    const stored = new Set(lookalikes.length > 0 ? everythingIn(copy) : []);
    const given = lookalikes
      .filter(({ original, rule }) => stored.has(original) || rule.layers.length > 1)
      .flatMap(({ rule }) => rule.layers.map(({ group }) => group));
    const parcel: Parcel = {
      $gdpr: VERSION,
      ...toContent(schema, this.types, copy, label),
      ...(given.length > 0 && { given: [...new Set(given)] }),
    };
    genuine.add(parcel);
    return parcel;
  }

  /** The instances of a stored value, still encrypted. It needs no key. */
  revive(stored: unknown): unknown {
    if (!isParcel(stored)) return stored;
    genuine.add(stored);
    try {
      if (stored.$gdpr === VERSION) return fromContent(this.types, stored, this.label);
    } catch (error) {
      if (error instanceof GdprException) throw error;
    }
    throw new DataException(
      ErrorCode.SerializationFailed,
      `${this.label} is damaged, or was stored by a newer version of nestjs-gdpr. Remove it, or upgrade.`,
    );
  }

  /** Throws for a class that the option `types` does not allow. */
  requireListed(stored: unknown): void {
    if (isParcel(stored)) this.types.requireListed(this.revive(stored));
  }

  /** A stored value with clear instances. */
  async unpack(stored: unknown): Promise<unknown> {
    return isParcel(stored) ? await this.encrypter.decrypt(this.revive(stored), { search: true }) : stored;
  }

  /** The same, except that what was given encrypted stays so, since whoever gave it may send it on unseen. */
  async unpackAsGiven(stored: unknown): Promise<unknown> {
    if (!isParcel(stored) || !stored.given) return this.unpack(stored);
    const { given } = stored;
    const value = this.revive(stored);
    const groups = personalValuesIn(this.schema, value, this.encrypter.application.groups)
      .flatMap(({ rule }) => rule.layers.map(({ group }) => group))
      .filter((group) => !given.includes(group) && (this.encrypter.application.groups?.has(group) ?? true));
    return this.encrypter.decrypt(value, { search: true, groups });
  }

  /** The texts in the personal fields of a clear value. */
  personalTextsIn(value: unknown): string[] {
    return personalValuesIn(this.schema, value, undefined)
      .flatMap((found) => [...everythingIn(found.value)])
      .filter((part) => typeof part === 'string');
  }

  /** Throws for a copy without a class, such as `{ ...job.data }`, of an instance that holds one of these texts. */
  requireNoPlainCopy(value: unknown, personalTexts: readonly string[]): void {
    const texts = new Set<unknown>(personalTexts.filter((text) => text !== ''));
    if (texts.size === 0) return;
    const copy = this.unprotectedResemblancesIn(value).find(({ object, field }) =>
      [...everythingIn(object[field])].some((part) => texts.has(part)),
    );
    if (copy) throw this.lostClass(`${copy.shape.name}.${copy.field}`);
  }

  private requireClasses(value: unknown, isPersonal: boolean): void {
    const field = lookalikeIn(this.schema, value, undefined, isPersonal);
    if (field !== undefined) throw this.lostClass(field);
    warnOfResemblances(this.unprotectedResemblancesIn(value), this.label);
  }

  /** A decorated property may encrypt the plain objects in it, so those are left out. */
  private unprotectedResemblancesIn(value: unknown): Resemblance[] {
    const resemblances = resemblancesIn(this.schema, value);
    if (resemblances.length === 0) return [];
    const { objects } = searchedWalk(this.schema, value, undefined);
    const unprotected = new Set(
      objects.filter(({ plan, type }) => !plan && !type).map(({ object }) => object),
    );
    return resemblances.filter(({ object }) => unprotected.has(object));
  }

  private lostClass(field: string): ConfigurationException {
    return new ConfigurationException(
      ErrorCode.UnknownClass,
      `${this.label} holds a plain object or JSON text with a property like ${field}, which would be stored clear. Pass the instance itself.`,
    );
  }
}

function isParcel(value: unknown): value is Parcel {
  return isPlainObject(value) && typeof value.$gdpr === 'number' && Array.isArray(value.classes);
}
