import { type DataKey, NONCE_BYTES, TAG_BYTES } from '../cipher/data-key';
import type { GcmBackend } from '../cipher/gcm-backend';
import { BATCH_JOBS, GcmBatch } from '../cipher/gcm-batch';
import { keylessGenerationOf } from './erased-marks';
import { formerKeyIdsAt, needFormerKeys } from './former-keys';
import { isAxonKey, openAxon, readAxonMessage } from './formats/axon-format';
import {
  addForOpening,
  claimsDefaultFormat,
  type DefaultMessage,
  readMessage,
} from './formats/default-format';
import { type Description, Kind, type Stored } from './formats/payload';
import { type Format, mayBeCiphertext } from './formats/recognize';
import type { KeySession } from '../keys/cache/key-session';
import { checkSize, MAX_STORED_BYTES } from '../limits';
import { Pacer } from '../../support/pacer';
import type { PersonalValue } from './personal-value';
import { type Groups, includesGroup } from '../schema/subjects';

/** A layer that one of its subject's keys has opened. */
export interface Opening<About extends Description = Description> {
  readonly value: PersonalValue;
  readonly layer: number;
  readonly about: About;
  readonly key: DataKey;
  readonly format: Format;
  /** Whether the key is that of an earlier prefix. */
  readonly isFormer: boolean;
}

/** What became of each value. */
export interface UnsealListener {
  /** The plaintext is `data` from `start` to `end`, and is valid only during this call. */
  opened(opening: Opening, data: Buffer, start: number, end: number): void;
  /** It names a generation that the key's record lists as destroyed. */
  erased(value: PersonalValue, layer: number, about: Description, isFormer: boolean): void;
  /** It is well-formed, but no key of its subjects wrote it. */
  unknownKey(value: PersonalValue, about: Description, format: Format): void;
  /** It is cut, altered, or bound to another context. */
  damaged(value: PersonalValue): void;
  clear(value: PersonalValue): void;
}

export function looksEncrypted({ value, canHoldCiphertext }: PersonalValue): boolean {
  return canHoldCiphertext && mayBeCiphertext(value);
}

/** Takes the outermost layer off values that look encrypted, and reports to a listener. It decides nothing. */
export class Unsealer {
  private unknown: PersonalValue[] = [];
  private hasFormerKeys = false;
  private isLastTry = false;

  constructor(
    private readonly keys: KeySession,
    private readonly backend: GcmBackend,
    private readonly groups: Groups,
    private readonly listener: UnsealListener,
  ) {}

  async run(values: readonly PersonalValue[]): Promise<void> {
    const pacer = new Pacer();
    for (let next = 0; next < values.length;) {
      const batch = GcmBatch.take();
      const openings: Opening<DefaultMessage>[] = [];
      const axon: PersonalValue[] = [];
      try {
        for (; next < values.length && !batch.isFull && axon.length < 64; next++) {
          const value = values[next];
          checkSize((value.value as Stored).length, MAX_STORED_BYTES, value.rule.label);
          if (claimsDefaultFormat(value.value as Stored)) this.addDefault(value, batch, openings);
          else axon.push(value);
        }
        const remote = batch.open(this.backend);
        if (remote) await remote;
        this.report(openings, batch);
      } finally {
        batch.release();
      }
      if (axon.length > 0) await Promise.all(axon.map((value) => this.openAxon(value)));
      if (next < values.length && pacer.isDue(BATCH_JOBS)) await pacer.pause();
    }
    if (this.unknown.length > 0) await this.retryUnknown();
  }

  private async retryUnknown(): Promise<void> {
    const { unknown } = this;
    this.unknown = [];
    // Keys under earlier prefixes are fetched only now, so that values which have moved do not wait for them.
    if (!this.hasFormerKeys && unknown.some(({ formerKeyIds }) => formerKeyIds)) {
      this.hasFormerKeys = true;
      for (const value of unknown) needFormerKeys(this.keys, value);
      await this.keys.load();
    } else {
      // Another instance may have rotated or reinstated the key since it was cached here.
      this.isLastTry = true;
      await this.keys.reload(
        unknown.flatMap((value) => this.layersOf(value).flatMap((layer) => keyIdsAt(value, layer))),
      );
    }
    await this.run(unknown);
  }

  private addDefault(value: PersonalValue, batch: GcmBatch, openings: Opening<DefaultMessage>[]): void {
    const { rule, keyIds } = value;
    const message = readMessage(batch, value.value as Stored, rule.longestContext);
    if (!message || (message.kind === Kind.Serialized) !== (rule.storage !== undefined))
      return this.listener.damaged(value);

    // The generation says whose key it is. The depth decides only between layers that share a key.
    let layer = -1;
    let key: DataKey | 'destroyed' | undefined;
    for (let at = value.layersAround - 1; at >= 0; at--) {
      const found = this.isCandidate(value, at)
        ? this.keys.ringOf(keyIds[at])?.find(message.generation)
        : undefined;
      if (found && (!key || at === message.depth)) {
        layer = at;
        key = found;
      }
    }
    let isFormer = false;
    if (!key) {
      const other = this.otherKeyOf(value, message);
      if (!other) return this.reportUnknown(value, message, 'default');
      ({ layer, key, isFormer } = other);
    }
    if (key === 'destroyed') return this.listener.erased(value, layer, message, isFormer);
    addForOpening(batch, key, message, rule.layers[layer].context);
    openings.push({ value, layer, about: message, key, format: 'default', isFormer });
  }

  /** For a generation that none of the value's present keys has had. */
  private otherKeyOf(
    value: PersonalValue,
    { generation, depth }: DefaultMessage,
  ): { layer: number; key: DataKey | 'destroyed'; isFormer: boolean } | undefined {
    const found = this.layersOf(value).flatMap((layer) =>
      keyIdsAt(value, layer).flatMap((keyId) => {
        const key =
          generation === keylessGenerationOf(keyId)
            ? ('destroyed' as const)
            : this.keys.ringOf(keyId)?.find(generation);
        return key ? [{ layer, key, isFormer: keyId !== value.keyIds[layer] }] : [];
      }),
    );
    return found.find(({ layer }) => layer === depth) ?? found.at(0);
  }

  private report(openings: readonly Opening<DefaultMessage>[], batch: GcmBatch): void {
    for (let job = 0; job < openings.length; job++) {
      const opening = openings[job];
      const { nonce, end } = opening.about;
      if (batch.isAuthentic(job))
        this.listener.opened(opening, batch.data, nonce + NONCE_BYTES, end - TAG_BYTES);
      else this.listener.damaged(opening.value);
    }
  }

  private async openAxon(value: PersonalValue): Promise<void> {
    const message = readAxonMessage(value.value as Stored, value.rule.storage !== undefined);
    if (!message) return this.listener.clear(value);
    for (const layer of this.layersOf(value)) {
      for (const key of keyIdsAt(value, layer).flatMap((keyId) => this.keys.ringOf(keyId)?.keys ?? [])) {
        if (!(await isAxonKey(key, message))) continue;
        const data = await openAxon(key, message);
        if (!data) return this.listener.damaged(value);
        // The format does not say how many layers are inside, so the rule does.
        const about = { ...message, depth: layer };
        const isFormer = !this.keys.ringOf(value.keyIds[layer])?.keys.includes(key);
        const opening = { value, layer, about, key, format: 'axon', isFormer } as const;
        return this.listener.opened(opening, data, 0, data.length);
      }
    }
    this.reportUnknown(value, message, 'axon');
  }

  private reportUnknown(value: PersonalValue, about: Description, format: Format): void {
    if (this.isLastTry) this.listener.unknownKey(value, about, format);
    else this.unknown.push(value);
  }

  /** The layers that the value may be in, outermost first. */
  private layersOf(value: PersonalValue): number[] {
    return [...Array(value.layersAround).keys()].filter((layer) => this.isCandidate(value, layer)).reverse();
  }

  private isCandidate({ rule, keyIds }: PersonalValue, layer: number): boolean {
    return keyIds[layer] !== undefined && includesGroup(this.groups, rule.layers[layer].group);
  }
}

function keyIdsAt(value: PersonalValue, layer: number): string[] {
  return [value.keyIds[layer] as string, ...formerKeyIdsAt(value, layer)];
}
