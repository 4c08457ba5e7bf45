import type { Properties } from '../../support/values';
import type { Rollout } from '../schema/declarations';
import type { Layer, ValueRule } from '../schema/plan';
import type { FormerKeyIds, KeyIds, PrefixLengths } from '../schema/subjects';
import type { Description } from './formats/payload';

export type RetentionEnds = ReadonlyMap<Layer, number>;

/** One string, byte array or serialized value in a batch. The codec changes only this, and not where it came from. */
export class PersonalValue {
  value: unknown;
  /** Serialized values only: whether `value` is what the storage field holds. */
  isStored: boolean;
  /** The rule's layers from this index up are not around `value`. */
  layersAround: number;
  /** While encrypting: how many layers are around `value`. Less than `layersAround` if groups were left out. */
  depth = 0;
  /** Whether the value turned out to belong to an erased subject. */
  isErased = false;
  /** Whether its subject is restricted, or it is retained after an erasure. Only an inspection reads it then. */
  isRestricted = false;
  /** For a value with a retention: the object that has the dates at which its periods start. */
  dates?: Properties = undefined;
  /** For such a value: when each layer's retention ends, as decryption found it. Encryption can keep these. */
  ends?: RetentionEnds = undefined;
  /** Only encryption needs these. Without them, the key ids count as whole ones. */
  prefixLengths?: PrefixLengths = undefined;
  /** Set if a subject names earlier prefixes. */
  formerKeyIds?: FormerKeyIds = undefined;
  /** Set if the value is in a column that is in a rollout, where it may be clear. */
  rollout?: Rollout = undefined;
  /** After an inspection: the layer at which the value is erased, and what is left of it. */
  erasure?: { readonly layer: number; readonly about: Description } = undefined;
  /** After an inspection: it is in the Axon format, and reads as erased although the store knows of no erasure. */
  isPresumedErased = false;

  constructor(
    readonly rule: ValueRule,
    readonly keyIds: KeyIds,
    readonly original: unknown,
    /** Whether its ciphertext is bytes and not text. */
    readonly isBinary: boolean,
    readonly wasStored = false,
  ) {
    this.value = original;
    this.isStored = wasStored;
    this.layersAround = rule.layers.length;
  }

  /** False for the clear side of a serialized field, which is never taken for ciphertext. */
  get canHoldCiphertext(): boolean {
    return this.rule.storage === undefined || this.isStored;
  }

  /** Whether decryption gave a replacement, for either reason. */
  get isReplaced(): boolean {
    return this.isErased || this.isRestricted;
  }

  /** Every key id that the outcome may depend on. */
  get allKeyIds(): KeyIds {
    return this.formerKeyIds ? [...this.keyIds, ...this.formerKeyIds.flat()] : this.keyIds;
  }

  reset(): void {
    this.erasure = undefined;
    this.isPresumedErased = false;
    this.value = this.original;
    this.isStored = this.wasStored;
    this.layersAround = this.rule.layers.length;
    this.depth = 0;
    this.isErased = false;
    this.isRestricted = false;
  }
}
