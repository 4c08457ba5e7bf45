import { formerKeyIdsAt } from '../codec/former-keys';
import type { PersonalValue } from '../codec/personal-value';
import type { EngineRuntime } from '../keys/engine-runtime';
import { isTombstone, type KeyRecord } from '../keys/store/key-record';
import { holdsAt } from '../keys/store/standing';

/** What the key store says of the subjects of values that are not yet under their keys, and so cannot show it. */
export class KeyStates {
  private constructor(private readonly records: ReadonlyMap<string | undefined, KeyRecord | undefined>) {}

  static async of(keys: EngineRuntime, values: readonly PersonalValue[]): Promise<KeyStates> {
    const keyIds = [...new Set(values.flatMap(({ allKeyIds }) => allKeyIds))].filter(
      (id) => id !== undefined,
    );
    const records = keyIds.length > 0 ? await keys.readRecords(keyIds) : [];
    return new KeyStates(new Map(keyIds.map((keyId, at) => [keyId, records[at]])));
  }

  /** An earlier prefix counts only until the subject has a key under the present one. */
  isErased(value: PersonalValue): boolean {
    return value.keyIds.some((keyId, layer) => {
      const own = this.records.get(keyId);
      return own ? isTombstone(own) : this.formerRecordsOf(value, layer).some(isTombstone);
    });
  }

  /** Whether moving the value would take it out of a scheduled erasure, a restriction or a hold on its earlier key. */
  isPinned(value: PersonalValue): boolean {
    return value.keyIds.some((keyId, layer) => {
      const own = statesOf(this.records.get(keyId));
      return this.formerRecordsOf(value, layer)
        .flatMap(statesOf)
        .some((state) => !own.includes(state));
    });
  }

  hasNoKey({ keyIds }: PersonalValue): boolean {
    return keyIds.every((keyId) => this.records.has(keyId) && !this.records.get(keyId));
  }

  private formerRecordsOf(value: PersonalValue, layer: number): (KeyRecord | undefined)[] {
    return formerKeyIdsAt(value, layer).map((keyId) => this.records.get(keyId));
  }
}

function statesOf(record: KeyRecord | undefined): string[] {
  const standing = isTombstone(record) ? undefined : record?.standing;
  return [
    ...(standing?.erasure ? ['scheduled'] : []),
    ...(standing?.isRestricted ? ['restricted'] : []),
    ...holdsAt(standing, Date.now()).map(({ reason }) => `held: ${reason}`),
  ];
}
