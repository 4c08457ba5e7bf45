import { Pacer } from '../../support/pacer';
import { KeyVanishedException } from '../cipher/data-key';
import { ErrorCode, KeyStoreUnavailableException } from '../exceptions';
import type { KeySession } from '../keys/cache/key-session';
import type { EngineRuntime } from '../keys/engine-runtime';
import type { Layer } from '../schema/plan';
import { includesGroup } from '../schema/subjects';
import { Decryption } from './decryption';
import { Encryption } from './encryption';
import { carryErasuresOver } from './former-keys';
import { describeCiphertext } from './formats/recognize';
import { type Finding, Inspection } from './inspection';
import { describeClear } from './payloads';
import type { PersonalValue } from './personal-value';
import type { Settings } from './settings';

const MOST_ATTEMPTS = 50;
const MOST_VANISHED_KEYS = 10;
/** Each pause lets more erasures in, so under a flood of them the last slices are done with none. */
const ATTEMPTS_THAT_PAUSE = 5;
const STEPS_OF_A_SLICE = 256;

/** The key ids whose values must be done again. It is `undefined` the first time. */
type Changed = ReadonlySet<string> | 'all' | undefined;

/**
 * Turns a flat batch of values, each with its field and key ids, into what is stored and back. It is the entry to
 * this folder: `objects` and `records` collect the batches, `keys` supplies the keys of a batch together, `formats`
 * lays out the bytes, and `cipher` seals them. Each result is left in the `value` of its `PersonalValue`.
 */
export class FieldCodec {
  constructor(
    readonly keys: EngineRuntime,
    readonly settings: Settings,
  ) {}

  with(changes: Partial<Settings>): FieldCodec {
    return new FieldCodec(this.keys, { ...this.settings, ...changes });
  }

  /** Creates keys as needed. A value that is already encrypted stays as it is. */
  encrypt(values: readonly PersonalValue[]): Promise<void> {
    const encrypt = (): Promise<void> =>
      this.withValues(values, (session, due) => new Encryption(session, this.settings).run(due));
    // An id that was only just made has no past, whoever else had its key under an earlier prefix.
    const mayHavePast = !this.settings.expectsNewKeys && values.some(({ formerKeyIds }) => formerKeyIds);
    return mayHavePast ? carryErasuresOver(this.keys, values).then(encrypt) : encrypt();
  }

  decrypt(values: readonly PersonalValue[]): Promise<void> {
    return this.withValues(values, (session, due) => new Decryption(session, this.settings).run(due));
  }

  /**
   * For more values than should be in memory at once. The keys are still fetched together. `work` is called for
   * each slice and passes its values to `decrypt`, and again for a slice whose subject is erased meanwhile.
   */
  decryptInSlices(
    keyIds: () => Iterable<string>,
    sliceCount: number,
    work: (slice: number, decrypt: (values: readonly PersonalValue[]) => Promise<void>) => Promise<void>,
  ): Promise<void> {
    const keyIdsBySlice: (string | undefined)[][] = [];
    return this.withKeys(async (session, changed, attempt) => {
      const pacer = new Pacer();
      const isWhole = changed === undefined || changed === 'all';
      for (const keyId of isWhole ? keyIds() : []) {
        session.need(keyId, false);
        if (pacer.isDue()) await pacer.pause();
      }
      await session.load();
      for (let slice = 0; slice < sliceCount; slice++) {
        if (!isWhole && !usesAny(keyIdsBySlice[slice], changed)) continue;
        const used: (string | undefined)[] = (keyIdsBySlice[slice] = []);
        await work(slice, (values) => {
          let last: PersonalValue['keyIds'] | undefined;
          for (const value of values) {
            if (value.keyIds !== last) for (const keyId of value.allKeyIds) used.push(keyId);
            last = value.keyIds;
          }
          return new Decryption(session, this.settings).run(values);
        });
        if (attempt < ATTEMPTS_THAT_PAUSE && pacer.isDue(STEPS_OF_A_SLICE)) await pacer.pause();
      }
    });
  }

  /** Decrypts what can be decrypted, and says what is amiss with each value that is not as it should be. */
  async inspect(values: readonly PersonalValue[]): Promise<Map<PersonalValue, Finding>> {
    const findings = new Map<PersonalValue, Finding>();
    await this.withValues(values, (session, due) =>
      new Inspection(session, this.settings, findings).run(due),
    );
    return findings;
  }

  /** Gives each value, clear or encrypted, what it would read as after erasure. It uses no key. */
  async replace(values: readonly PersonalValue[]): Promise<void> {
    const pacer = new Pacer();
    for (const value of values) {
      value.value = this.replacementOf(value);
      value.isStored = false;
      if (pacer.isDue()) await pacer.pause();
    }
  }

  private replacementOf(value: PersonalValue): unknown {
    const { groups, replacer } = this.settings;
    const { rule } = value;
    const layer = rule.layers.findLast(({ group }) => includesGroup(groups, group)) as Layer;
    const about = value.canHoldCiphertext
      ? describeCiphertext(value.value, rule.storage !== undefined)
      : undefined;
    return replacer.replacementOf(rule, layer, about ?? describeClear(value, layer, this.settings));
  }

  /** `work` is given all values, and then again those whose keys were erased or replaced before it ended. */
  private withValues(
    values: readonly PersonalValue[],
    work: (session: KeySession, values: readonly PersonalValue[]) => Promise<void>,
  ): Promise<void> {
    return this.withKeys((session, changed) => {
      if (!changed) return work(session, values);
      const due = values.filter(({ allKeyIds }) => changed === 'all' || usesAny(allKeyIds, changed));
      for (const value of due) value.reset();
      return work(session, due);
    });
  }

  /** Runs the work, and then again for the keys that changed meanwhile, until it ends with none changed. */
  private async withKeys(
    work: (session: KeySession, changed: Changed, attempt: number) => Promise<void>,
  ): Promise<void> {
    let session: KeySession | undefined;
    let changed: Changed;
    for (let attempt = 0, vanished = 0; attempt < MOST_ATTEMPTS; attempt++) {
      try {
        if (session) changed = await session.updateChanged();
        else {
          const begun = this.keys.beginSession();
          session = 'then' in begun ? await begun : begun;
          if (this.settings.access) session = this.keys.newSession(this.settings.access);
        }
        await work(session, changed, attempt);
        const isValid = session.isStillValid();
        if (isValid === true || (await isValid)) return;
      } catch (error) {
        if (!(error instanceof KeyVanishedException) || ++vanished === MOST_VANISHED_KEYS) throw error;
        this.keys.cache.invalidateAll();
        [session, changed] = [undefined, 'all'];
      }
    }
    throw new KeyStoreUnavailableException(
      ErrorCode.KeyStoreUnavailable,
      'The keys of this call kept changing while it ran. Try again, with fewer objects at a time.',
    );
  }
}

function usesAny(keyIds: readonly (string | undefined)[], changed: ReadonlySet<string>): boolean {
  return keyIds.some((keyId) => keyId !== undefined && changed.has(keyId));
}
