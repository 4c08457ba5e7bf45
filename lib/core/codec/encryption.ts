import { randomBytes } from 'node:crypto';
import { Pacer } from '../../support/pacer';
import { chunksOf } from '../../support/values';
import type { DataKey } from '../cipher/data-key';
import { BATCH_JOBS, GcmBatch } from '../cipher/gcm-batch';
import { SoftwareKey } from '../cipher/software-key';
import { ConfigurationException, DataException, ErrorCode, SubjectErasedException } from '../exceptions';
import type { KeyRing } from '../keys/cache/key-ring';
import type { KeySession } from '../keys/cache/key-session';
import { isForAnotherPrefix } from '../keys/state/key-rules';
import { checkSize, MAX_STORED_BYTES, MAX_VALUE_BYTES } from '../limits';
import { includesGroup } from '../schema/subjects';
import { ExistingLayers } from './existing-layers';
import { sealAxon } from './formats/axon-format';
import { addForSealing, sealedBytes, sealedText, type Span } from './formats/default-format';
import { byteLengthOf, bytesLike, Kind, type Payload, type Stored } from './formats/payload';
import { needKeys } from './need-keys';
import { payloadOf } from './payloads';
import type { PersonalValue } from './personal-value';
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

  constructor(
    private readonly keys: KeySession,
    private readonly settings: Settings,
  ) {}

  async run(values: readonly PersonalValue[]): Promise<void> {
    const { keys, settings, pacer } = this;
    const existing = new ExistingLayers(keys, settings);
    const lookalikes: PersonalValue[] = [];
    let mostLayers = 0;
    for (const value of values) {
      needKeys(keys, value, settings.groups, true);
      mostLayers = Math.max(mostLayers, value.rule.layers.length);
      if (looksEncrypted(value)) lookalikes.push(value);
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

    for (let layer = 0; layer < mostLayers; layer++) {
      await (settings.format === 'axon' ? this.sealAxon(values, layer) : this.sealDefault(values, layer));
    }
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
    const verdict = this.keys.layout.access(ring, 'write', value.prefixLengths?.[layer]);
    if (verdict === 'erased') return this.prepareErased(value, layer, payload, ring);
    if (verdict === 'ambiguous') throw anothersKey(value);
    const key = ring.current as DataKey;
    if (value.depth === 0 || value.value !== original) {
      payload.partial = replacer.partialOf(rule, rule.layers[layer], payload, original);
    }
    return { key, payload, size };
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
