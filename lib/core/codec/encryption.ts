import { randomBytes } from 'node:crypto';
import { Pacer } from '../../support/pacer';
import { chunksOf } from '../../support/values';
import { type DataKey, KeyVanishedException } from '../cipher/data-key';
import { BATCH_JOBS, GcmBatch } from '../cipher/gcm-batch';
import { SoftwareKey } from '../cipher/software-key';
import {
  ConfigurationException,
  DataException,
  ErrorCode,
  SubjectErasedException,
  SubjectRestrictedException,
} from '../exceptions';
import type { KeyRing } from '../keys/cache/key-ring';
import type { KeySession } from '../keys/cache/key-session';
import { isForAnotherPrefix } from '../keys/state/key-rules';
import type { RetentionTerm } from '../keys/store/key-record';
import { checkSize, MAX_STORED_BYTES, MAX_VALUE_BYTES } from '../limits';
import { includesGroup } from '../schema/subjects';
import { ExistingLayers } from './existing-layers';
import { sealAxon } from './formats/axon-format';
import { addForSealing, sealedBytes, sealedText, type Span } from './formats/default-format';
import { byteLengthOf, bytesLike, Kind, type Payload, type Stored } from './formats/payload';
import { needKeys } from './need-keys';
import { payloadOf } from './payloads';
import type { PersonalValue } from './personal-value';
import { retainedKeysFor, termOf } from './retention-terms';
import { isInRefusedFormat } from './readable-formats';
import type { Settings } from './settings';
import { looksEncrypted, Unsealer } from './unseal';

interface Sealing {
  readonly key: DataKey;
  readonly payload: Payload;
  readonly size: number;
}

/** Encrypts values, one layer at a time from the inside out. */
export class Encryption {
  private readonly pacer = new Pacer();
  /** The time of writing, once a retention has asked for it. */
  private now?: Date = undefined;

  constructor(
    private readonly keys: KeySession,
    private readonly settings: Settings,
  ) {}

  async run(values: readonly PersonalValue[]): Promise<void> {
    const { keys, settings, pacer } = this;
    const existing = new ExistingLayers(keys, settings);
    const lookalikes: PersonalValue[] = [];
    const retained: PersonalValue[] = [];
    let mostLayers = 0;
    for (const value of values) {
      needKeys(keys, value, settings.groups, true);
      mostLayers = Math.max(mostLayers, value.rule.layers.length);
      if (value.rule.isRetained) retained.push(value);
      // Left as it is, a value in a format that is not read could never be had back.
      if (looksEncrypted(value) && !isInRefusedFormat(value, settings.refusedFormats)) lookalikes.push(value);
      else existing.clear(value);
      if (pacer.isDue()) await pacer.pause();
    }
    for (const value of lookalikes) needKeys(keys, value, undefined, false);
    const loading = keys.load(settings.expectsNewKeys);
    if (loading) await loading;
    if (lookalikes.length > 0) {
      await new Unsealer(keys, settings.backend, undefined, existing).run(lookalikes);
      await existing.inner.check();
    }
    if (retained.length > 0) await this.loadRetentionKeys(retained);

    for (let layer = 0; layer < mostLayers; layer++) {
      await (settings.format === 'axon' ? this.sealAxon(values, layer) : this.sealDefault(values, layer));
    }
  }

  /** It comes after the look at existing layers, since a value that is already encrypted needs no date and no key. */
  private async loadRetentionKeys(values: readonly PersonalValue[]): Promise<void> {
    const { keys, settings, pacer } = this;
    for (const value of values) {
      for (const [layer, { retention }] of value.rule.layers.entries()) {
        if (!retention || !this.isDue(value, layer)) continue;
        if (settings.format === 'axon') throw noRetentionInAxonFormat(value);
        if (keys.writeAccess(this.ringOf(value, layer), value.prefixLengths?.[layer]) === 'allowed')
          keys.needRetention(value.keyIds[layer] as string, this.termOf(value, layer) as RetentionTerm);
      }
      if (pacer.isDue()) await pacer.pause();
    }
    await keys.load();
  }

  private termOf(value: PersonalValue, layer: number): RetentionTerm | undefined {
    return value.rule.isRetained ? termOf(value, layer, (this.now ??= new Date())) : undefined;
  }

  private isDue(value: PersonalValue, layer: number): boolean {
    const { layers } = value.rule;
    if (layer < value.layersAround || layer >= layers.length || !this.isSelected(value, layer)) return false;
    // What an erased outer layer stores replaces all that is inside it.
    for (let outer = layer + 1; outer < layers.length; outer++) {
      if (this.isSelected(value, outer) && !this.ringOf(value, outer).current) return false;
    }
    return true;
  }

  private async sealDefault(values: readonly PersonalValue[], layer: number): Promise<void> {
    for (let next = 0; next < values.length;) {
      const batch = GcmBatch.take();
      try {
        const due: PersonalValue[] = [];
        const spans: Span[] = [];
        for (; next < values.length && !batch.isFull; next++) {
          const value = values[next];
          if (!this.isDue(value, layer)) continue;
          const { key, payload, size } = this.prepare(value, layer);
          due.push(value);
          spans.push(addForSealing(batch, key, payload, size, value.rule.layers[layer].context));
        }
        const remote = batch.seal(this.settings.backend);
        if (remote) await remote;
        for (let job = 0; job < spans.length; job++) {
          const value = due[job];
          store(
            value,
            layer,
            value.isBinary ? sealedBytes(batch, spans[job]) : sealedText(batch, spans[job]),
          );
        }
      } finally {
        batch.release();
      }
      if (next < values.length && this.pacer.isDue(BATCH_JOBS)) await this.pacer.pause();
    }
  }

  private async sealAxon(values: readonly PersonalValue[], layer: number): Promise<void> {
    for (const chunk of chunksOf(values, 64)) {
      await Promise.all(
        chunk
          .filter((value) => this.isDue(value, layer))
          .map(async (value) => {
            const { key, payload } = this.prepare(value, layer);
            requireAxonCanHold(value, layer, payload);
            const bytes = await sealAxon(key, payload, randomBytes(4));
            store(value, layer, value.isBinary ? Buffer.from(bytes) : bytes.toString('base64'));
          }),
      );
      if (this.pacer.isDue(BATCH_JOBS)) await this.pacer.pause();
    }
  }

  private prepare(value: PersonalValue, layer: number): Sealing {
    const { rule, original } = value;
    const { replacer, serializer } = this.settings;
    const payload = payloadOf(value, serializer);
    const size = byteLengthOf(payload);
    checkSize(size, value.depth === 0 ? MAX_VALUE_BYTES : MAX_STORED_BYTES, rule.label);
    const ring = this.ringOf(value, layer);
    const verdict = this.keys.writeAccess(ring, value.prefixLengths?.[layer]);
    if (verdict === 'ambiguous') throw anothersKey(value);
    if (verdict === 'restricted') throw restricted(value);
    const key =
      verdict === 'erased' ? this.retainedKeyOf(value, layer, payload, ring) : this.keyOf(value, layer, ring);
    if (!key) return this.prepareErased(value, layer, payload, ring);
    if (value.depth === 0 || value.value !== original) {
      payload.partial = replacer.partialOf(rule, rule.layers[layer], payload, original);
    }
    return { key, payload, size };
  }

  private keyOf(value: PersonalValue, layer: number, ring: KeyRing): DataKey {
    const term = this.termOf(value, layer);
    const key = term ? ring.currentFor(term) : ring.current;
    // The ring was read again for another value's sake, and a sweep had come between. The call then starts over.
    if (!key) throw new KeyVanishedException();
    return key;
  }

  /** A rebuild may copy what has outlived an erasure. Any other write must not put a replacement in its place. */
  private retainedKeyOf(
    value: PersonalValue,
    layer: number,
    payload: Payload,
    ring: KeyRing,
  ): DataKey | undefined {
    const { rule } = value;
    const key = retainedKeysFor(value, layer, ring).at(-1);
    if (!key) return undefined;
    const mayWrite = this.keys.access === 'write';
    if (!this.settings.replacer.describeAsReplacement(rule, rule.layers[layer], payload, value.value))
      return mayWrite ? key : undefined;
    if (mayWrite) return undefined;
    throw new SubjectRestrictedException(
      `${rule.label} is kept until its retention ends although its subject is erased, and this would store its ` +
        `replacement. Leave the field out, or read it inside KeyService.withAccess.`,
    );
  }

  /** A replacement value that is written back becomes a ciphertext of a destroyed generation, with nothing in it. */
  private prepareErased(value: PersonalValue, layer: number, payload: Payload, ring: KeyRing): Sealing {
    const { rule } = value;
    const about = this.settings.replacer.describeAsReplacement(
      rule,
      rule.layers[layer],
      payload,
      value.value,
    );
    if (!about) {
      // Then it is someone else who was erased.
      if (isForAnotherPrefix(ring, value.prefixLengths?.[layer])) throw anothersKey(value);
      throw new SubjectErasedException(
        `${rule.label} holds new personal data, but its subject has been erased. Write null or the replacement ` +
          `value, or call KeyService.reinstate first.`,
      );
    }
    value.isErased = true;
    const key = new SoftwareKey(
      ring.destroyed[ring.destroyed.length - 1],
      randomBytes(32).toString('base64'),
    );
    return { key, payload: { ...about, content: '' }, size: 0 };
  }

  private ringOf({ keyIds }: PersonalValue, layer: number): KeyRing {
    return this.keys.ringOf(keyIds[layer]) as KeyRing;
  }

  private isSelected({ rule }: PersonalValue, layer: number): boolean {
    return includesGroup(this.settings.groups, rule.layers[layer].group);
  }
}

function store(value: PersonalValue, layer: number, ciphertext: Stored): void {
  const keepsByteClass =
    typeof ciphertext !== 'string' && !value.rule.storage && !Buffer.isBuffer(value.original);
  value.value = keepsByteClass ? bytesLike(value.original, ciphertext) : ciphertext;
  value.isStored = value.rule.storage !== undefined;
  value.layersAround = layer + 1;
  value.depth++;
}

function restricted({ rule }: PersonalValue): DataException {
  return new SubjectRestrictedException(
    `${rule.label} cannot be written, since its subject is restricted. Call KeyService.unrestrict first. To rebuild ` +
      `a projection, use KeyService.withAccess with { writes: true }.`,
  );
}

function noRetentionInAxonFormat({ rule }: PersonalValue): ConfigurationException {
  return new ConfigurationException(
    ErrorCode.NotInAxonMode,
    `${rule.label} has a retention, and the Axon format cannot say which of a subject's keys a value is under. Use ` +
      `the default format and layout.`,
  );
}

function anothersKey({ rule }: PersonalValue): DataException {
  return new DataException(
    ErrorCode.AmbiguousKeyId,
    `${rule.label} has a prefix and an id that spell the key of another prefix and id, as "a1" with 2 and "a" ` +
      `with 12 do. Two people would share that key. Choose prefixes of which none begins another, or, if this is ` +
      `one person, give both classes the same prefix.`,
  );
}

function requireAxonCanHold({ rule, keyIds }: PersonalValue, layer: number, { kind }: Payload): void {
  if (kind === Kind.Utf16) {
    throw new DataException(
      ErrorCode.UnsupportedValue,
      `${rule.label} holds an unpaired surrogate, which the Axon format cannot store. Call toWellFormed() on it.`,
    );
  }
  const sharesKey = keyIds.indexOf(keyIds[layer]) !== keyIds.lastIndexOf(keyIds[layer]);
  if (rule.layers[layer].context.length > 0 || sharesKey) {
    throw new ConfigurationException(
      ErrorCode.NotInAxonMode,
      `${rule.label} has ${sharesKey ? 'two layers with one key' : 'a context'}, which the Axon format cannot ` +
        `express. Change the decorators, or use the default format.`,
    );
  }
}
