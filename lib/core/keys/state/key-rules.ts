import { isTombstone, type KeyRecord, type StoredGeneration } from '../store/key-record';

// A key's whole life, as two pure functions. Whatever changes a record asks `transition`, and whatever uses one
// asks `access`.

/** A generation that is about to be stored, with the stamp of that write. */
export interface NewGeneration {
  readonly generation: StoredGeneration;
  readonly stamp: string;
}

/** What a ledger record says about a key. */
interface Recorded {
  readonly epoch: number;
  readonly destroyed: readonly string[];
}

export type KeyEvent =
  | ({ readonly kind: 'create'; readonly prefixLength?: number } & NewGeneration)
  | ({ readonly kind: 'rotate' | 'reinstate' } & NewGeneration)
  | {
      readonly kind: 'erase';
      /** A generation id for the tombstone of a key that never existed. */
      readonly placeholder: string;
      readonly prefixLength?: number;
      readonly sealedKeyId?: string;
    }
  | ({ readonly kind: 'replay erasure' } & Recorded)
  | ({ readonly kind: 'replay reinstatement' } & Recorded & NewGeneration)
  | { readonly kind: 'rewrap'; readonly keys: readonly StoredGeneration[] }
  | { readonly kind: 'forget key id' };

export type RecordState = Omit<KeyRecord, 'address' | 'revision'>;

const NO_KEY: RecordState = { epoch: 0, keys: [], destroyed: [] };

/** What the event makes of the record, or `undefined` if it does not apply. No destroyed generation comes back. */
export function transition(record: RecordState | undefined, event: KeyEvent): RecordState | undefined {
  switch (event.kind) {
    case 'create':
      return record ? undefined : withGeneration({ ...NO_KEY, prefixLength: event.prefixLength }, event);
    case 'rotate':
      return record?.keys.length ? withGeneration(record, event) : undefined;
    case 'reinstate':
      return record?.keys.length === 0
        ? withGeneration({ ...record, epoch: record.epoch + 1 }, event)
        : undefined;
    case 'erase': {
      // An id with no prefix may be a whole key id, so it claims nothing about a key that is yet to be made.
      const before = record ?? {
        ...NO_KEY,
        destroyed: [event.placeholder],
        prefixLength: event.prefixLength || undefined,
      };
      return { ...tombstoneOf(before, NO_KEY), sealedKeyId: event.sealedKeyId ?? before.sealedKeyId };
    }
    case 'replay erasure': {
      if (record && record.epoch > event.epoch) return undefined;
      const next = tombstoneOf(record ?? NO_KEY, event);
      const isSame =
        isTombstone(record) &&
        record?.epoch === next.epoch &&
        record.destroyed.length === next.destroyed.length;
      return isSame ? undefined : next;
    }
    case 'replay reinstatement':
      return record && record.epoch >= event.epoch
        ? undefined
        : withGeneration(tombstoneOf(record ?? NO_KEY, event), event);
    case 'rewrap':
      return record?.keys.length ? { ...record, keys: event.keys } : undefined;
    case 'forget key id':
      return record?.sealedKeyId === undefined ? undefined : { ...record, sealedKeyId: undefined };
  }
}

/** What `access` looks at. A stored record has it, and so has a cached one. */
export interface KeyState {
  readonly keys: readonly unknown[];
  readonly destroyed: readonly unknown[];
  readonly prefixLength?: number;
}

export type Purpose = 'read' | 'write' | 'erase';

/** `'ambiguous'` means that the key was made for another prefix and id, which spell the same key id. */
export type Access = 'allowed' | 'missing' | 'erased' | 'ambiguous';

/** `prefixLength` is absent if the caller gave a whole key id. */
export function access(record: KeyState | undefined, purpose: Purpose, prefixLength?: number): Access {
  if (!record) return 'missing';
  if (record.keys.length === 0) return 'erased';
  // A value opens only under the key that wrote it, so a read cannot reach another person's data.
  return purpose !== 'read' && isForAnotherPrefix(record, prefixLength) ? 'ambiguous' : 'allowed';
}

export function isForAnotherPrefix(record: KeyState, prefixLength: number | undefined): boolean {
  return (
    prefixLength !== undefined && record.prefixLength !== undefined && prefixLength !== record.prefixLength
  );
}

/** The row that follows the present one. */
export function successor(address: string, present: KeyRecord | undefined, state: RecordState): KeyRecord {
  return { ...state, address, revision: (present?.revision ?? 0) + 1 };
}

function withGeneration(record: RecordState, { generation, stamp }: NewGeneration): RecordState {
  return { ...record, keys: [...record.keys, generation], stamp };
}

function tombstoneOf(record: RecordState, { epoch, destroyed }: Recorded): RecordState {
  const ids = [...record.destroyed, ...record.keys.map(({ id }) => id), ...destroyed];
  return { ...record, epoch: Math.max(record.epoch, epoch), keys: [], destroyed: [...new Set(ids)] };
}
