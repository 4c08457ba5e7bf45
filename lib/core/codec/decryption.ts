import { Pacer } from '../../support/pacer';
import { asBuffer, isTextOrBytes } from '../../support/values';
import { DataException, ErrorCode, GdprException } from '../exceptions';
import type { KeyRing } from '../keys/cache/key-ring';
import type { KeySession } from '../keys/cache/key-session';
import { includesGroup } from '../schema/subjects';
import { formerKeyIdsAt, isDestroyed, needFormerKeys, wasErasedEarlier } from './former-keys';
import { type Description, Kind } from './formats/payload';
import type { Format } from './formats/recognize';
import { needKeys } from './need-keys';
import { describeClear, valueOf } from './payloads';
import type { PersonalValue } from './personal-value';
import { formatNotAllowed, isInRefusedFormat } from './readable-formats';
import { fieldOf } from './replacer';
import type { Settings } from './settings';
import { looksEncrypted, type Opening, Unsealer, type UnsealListener } from './unseal';

/** Stands for the generation of a value that is not encrypted. */
const NO_GENERATION = -1;

/** Decrypts values layer by layer, and decides what each outcome means: a value, a replacement or an error. */
export class Decryption implements UnsealListener {
  private stillWrapped: PersonalValue[] = [];
  private readonly notOurs: PersonalValue[] = [];
  private readonly inRollout: PersonalValue[] = [];

  constructor(
    protected readonly keys: KeySession,
    protected readonly settings: Settings,
  ) {}

  async run(values: readonly PersonalValue[]): Promise<void> {
    const { keys, settings } = this;
    const pacer = new Pacer();
    for (const value of values) {
      if (looksEncrypted(value)) {
        needKeys(keys, value, settings.groups, false);
        this.openLater(value);
      } else this.clear(value);
      if (pacer.isDue()) await pacer.pause();
    }
    const loading = keys.load();
    if (loading) await loading;
    while (this.stillWrapped.length > 0) {
      const round = this.stillWrapped;
      this.stillWrapped = [];
      await new Unsealer(keys, settings.backend, settings.groups, this).run(round);
    }
    if (this.inRollout.length > 0) await this.followKeysOf(this.inRollout);
    for (const value of this.notOurs) {
      if (!value.isReplaced) await this.handleNotOurs(value);
      if (pacer.isDue()) await pacer.pause();
    }
  }

  opened(opening: Opening, data: Buffer, start: number, end: number): void {
    const { value, layer, about, key } = opening;
    // A key that has outlived an erasure is not undone by it, whatever its prefix.
    const isFormer = opening.isFormer && !this.ringOf(opening)?.isRetained(key.generation);
    // An erasure also holds for a value that is not yet under a layer or a prefix that was declared since.
    for (let at = value.layersAround - 1; at > layer || (at === layer && isFormer); at--) {
      if (this.isSelected(value, at) && isDestroyed(this.keys, value.keyIds[at]))
        return this.erased(value, at, about);
    }
    const restricted = this.restrictedLayerOf(value, layer, key.generation);
    if (restricted >= 0 && this.withhold(value, restricted, about)) return;
    if (value.rule.isRetained) this.noteEnd(opening);
    value.value = valueOf(value, about, data, start, end, this.settings.serializer);
    value.isStored = false;
    value.layersAround = about.depth > 0 ? layer : 0;
    if (about.depth > layer) throw missingLayer(value);
    if (this.hasLayer(value, true) && looksEncrypted(value)) this.openLater(value);
  }

  erased(value: PersonalValue, layer: number, about: Description): void {
    value.value = this.settings.replacer.replacementOf(value.rule, value.rule.layers[layer], about);
    value.isStored = false;
    value.isErased = true;
  }

  unknownKey(value: PersonalValue, about: Description, format: Format): void {
    if (format === 'axon') return this.unknownAxonKey(value, about);
    const mayBeOtherGroups = this.hasLayer(value, false);
    const hasKey = value.keyIds.every(
      (keyId, layer) => !this.isSelected(value, layer) || this.keys.ringOf(keyId),
    );
    if (hasKey && mayBeOtherGroups) return;
    throw new DataException(
      ErrorCode.KeyNotFound,
      `${value.rule.label} was encrypted with a key that the key store neither holds nor has erased. ` +
        (hasKey
          ? 'The value was altered or belongs to another subject, or the store was restored from an older backup.'
          : 'Check the subject id, and that this is the key store that the value was written with.'),
    );
  }

  damaged({ rule }: PersonalValue): void {
    throw new DataException(
      ErrorCode.BadCiphertext,
      `${rule.label} holds ciphertext that was altered, cut short, or moved from a field with another context. ` +
        `Restore the value, and check that its column is long enough.`,
    );
  }

  clear(value: PersonalValue): void {
    const { legacyDecrypter, rejectsPlaintext } = this.settings;
    const wasNeverOpened = value.value === value.original;
    if (wasNeverOpened && (legacyDecrypter || rejectsPlaintext || value.isStored)) this.notOurs.push(value);
    if (wasNeverOpened && value.rollout && !value.isStored) this.inRollout.push(value);
  }

  /** Destroying a key does nothing to a clear value. Until that is removed, it reads as if it were under the key. */
  protected async followKeysOf(values: readonly PersonalValue[]): Promise<void> {
    const { keys, settings } = this;
    for (const value of values) {
      needKeys(keys, value, settings.groups, false);
      needFormerKeys(keys, value);
    }
    await keys.load();
    for (const value of values) {
      const layer = value.keyIds.findLastIndex(
        (keyId, at) =>
          this.isSelected(value, at) && (isDestroyed(keys, keyId) || wasErasedEarlier(keys, value, at)),
      );
      const replaced = layer >= 0 ? layer : this.restrictedLayerOf(value, 0, NO_GENERATION);
      if (replaced < 0) continue;
      const about = describeClear(value, value.rule.layers[replaced], settings);
      if (layer >= 0) this.erased(value, layer, about);
      else this.withhold(value, replaced, about);
    }
  }

  /** Gives a restricted value its replacement. True if its decryption ends here. */
  protected withhold(value: PersonalValue, layer: number, about: Description): boolean {
    value.value = this.settings.replacer.replacementOf(value.rule, value.rule.layers[layer], about);
    value.isStored = false;
    value.isRestricted = true;
    return true;
  }

  /** The ring that has the key which opened the layer. */
  protected ringOf({ value, layer, key, isFormer }: Opening): KeyRing | undefined {
    if (!isFormer) return this.keys.ringOf(value.keyIds[layer]);
    const rings = formerKeyIdsAt(value, layer).map((keyId) => this.keys.ringOf(keyId));
    return rings.find((ring) => ring?.find(key.generation) === key);
  }

  /** The outermost layer that withholds the value, or -1. Like an erasure, that may be one which it is not yet under. */
  private restrictedLayerOf(value: PersonalValue, innermost: number, generation: number): number {
    for (let layer = value.layersAround - 1; layer >= innermost; layer--) {
      if (!this.isSelected(value, layer)) continue;
      if (this.withholds(value.keyIds[layer], generation)) return layer;
      for (const keyId of formerKeyIdsAt(value, layer)) if (this.withholds(keyId, generation)) return layer;
    }
    return -1;
  }

  private withholds(keyId: string | undefined, generation: number): boolean {
    const ring = this.keys.ringOf(keyId);
    return ring !== undefined && this.keys.isWithheld(ring, generation);
  }

  private noteEnd(opening: Opening): void {
    const { value, layer, key } = opening;
    const term = this.ringOf(opening)?.termOf(key.generation);
    if (term) value.ends = new Map(value.ends).set(value.rule.layers[layer], term.until);
  }

  protected async handleNotOurs(value: PersonalValue): Promise<void> {
    const { rule, isStored, canHoldCiphertext } = value;
    const legacy = canHoldCiphertext ? await this.decryptLegacy(value) : undefined;
    if (legacy !== undefined) {
      value.value = legacy;
      value.isStored = false;
    } else if (isStored) this.damaged(value);
    else if (this.settings.rejectsPlaintext && !value.rollout) {
      throw new DataException(
        ErrorCode.PlaintextFound,
        `${rule.label} is not encrypted, and the option plaintext is 'reject'. Encrypt it, or run the backfill.`,
      );
    }
  }

  protected refuseFormat(value: PersonalValue): void {
    throw formatNotAllowed(value);
  }

  private openLater(value: PersonalValue): void {
    if (isInRefusedFormat(value, this.settings.refusedFormats)) this.refuseFormat(value);
    else this.stillWrapped.push(value);
  }

  /** That format names no generation and the Java module leaves no tombstones, so a missing key means erased. */
  private unknownAxonKey(value: PersonalValue, about: Description): void {
    const { keys, settings } = this;
    const selected = [...Array(value.layersAround).keys()].filter((layer) => this.isSelected(value, layer));
    const keyless = selected.findLast((layer) => !keys.ringOf(value.keyIds[layer])?.current);
    if (keyless !== undefined) return this.erased(value, keyless, about);
    if (this.hasLayer(value, false)) return;
    const erasedOnce = selected.findLast(
      (layer) =>
        settings.takesForeignAxonKeysAsErased ||
        keys.layout.mayHaveBeenErased(keys.ringOf(value.keyIds[layer])),
    );
    if (erasedOnce !== undefined) return this.erased(value, erasedOnce, about);
    throw new DataException(
      ErrorCode.KeyNotFound,
      `${value.rule.label} is in the Axon format under a key that is not its subject's, who was never erased here. ` +
        `Check the subject id, and run "nestjs-gdpr import-axon" if a Java application wrote it. If that ` +
        `application erased the subject earlier, set foreignAxonKeys: 'erased'.`,
    );
  }

  private async decryptLegacy({ rule, value }: PersonalValue): Promise<unknown> {
    if (!isTextOrBytes(value)) return undefined;
    const isText = typeof value === 'string';
    const field = fieldOf(rule, rule.layers[0], { kind: isText ? Kind.Utf8 : Kind.Bytes, depth: 0 });
    try {
      return await this.settings.legacyDecrypter?.(isText ? value : asBuffer(value), field);
    } catch (error) {
      if (error instanceof GdprException) throw error;
      throw new DataException(
        ErrorCode.BadCiphertext,
        `The legacyDecrypter failed on ${rule.label}. Check its key, and return undefined for values that are not its own.`,
      );
    }
  }

  protected isSelected({ rule }: PersonalValue, layer: number): boolean {
    return includesGroup(this.settings.groups, rule.layers[layer].group);
  }

  private hasLayer(value: PersonalValue, isSelected: boolean): boolean {
    for (let layer = 0; layer < value.layersAround; layer++)
      if (this.isSelected(value, layer) === isSelected) return true;
    return false;
  }
}

function missingLayer({ rule }: PersonalValue): DataException {
  return new DataException(
    ErrorCode.BadCiphertext,
    `${rule.label} has more layers of encryption than decorators. Put back the @PersonalData that was removed.`,
  );
}
