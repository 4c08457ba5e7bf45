import {
  isRetentionKey,
  isTombstone,
  type KeyRecord,
  type RetentionTerm,
  type SealedKeyId,
  type StoredGeneration,
} from '../store/key-record';
import { holdsAt, type Standing } from '../store/standing';
import { lastChangeOf, standingAfter, type StandingEvent } from './standing-rules';

// A key's whole life, as two pure functions. Whatever changes a record asks `transition`, and whatever uses one
// asks `access`.

/** A generation that is about to be stored, with the stamp of that write. */
export interface NewGeneration {
  readonly generation: StoredGeneration;
  readonly stamp: string;
}

/** Stands in for a generation while asking whether an event applies, since making one may take an HSM. */
export const UNMADE: NewGeneration = { generation: { id: '' }, stamp: '' };

/** What a ledger record says about a key. */
interface Recorded {
  readonly epoch: number;
  readonly destroyed: readonly string[];
}

/** What an event may know of the key id. */
interface Naming {
  readonly prefixLength?: number;
  readonly sealed?: SealedKeyId;
}

export type KeyEvent =
  | ({ readonly kind: 'create'; readonly prefixLength?: number } & NewGeneration)
  | ({ readonly kind: 'rotate' | 'reinstate' } & NewGeneration)
  | ({ readonly kind: 'add retention key'; readonly term: RetentionTerm } & NewGeneration & Naming)
  | ({
      readonly kind: 'erase';
      /** A generation id for the tombstone of a key that never existed. */
      readonly placeholder: string;
      /** Decides which holds and retention periods still run. Without it, all do. */
      readonly now?: number;
    } & Naming)
  | { readonly kind: 'expire'; readonly now: number; readonly sealed?: SealedKeyId }
  | (StandingEvent & Naming & { readonly epoch?: number })
  | ({ readonly kind: 'replay erasure' | 'replay expiry' } & Recorded)
  | ({ readonly kind: 'replay reinstatement' } & Recorded & NewGeneration)
  | { readonly kind: 'rewrap'; readonly keys: readonly StoredGeneration[] }
  | { readonly kind: 'import'; readonly generation: StoredGeneration }
  | { readonly kind: 'forget key id' };

export type RecordState = Omit<KeyRecord, 'address' | 'revision'>;

const NO_KEY: RecordState = { epoch: 0, keys: [], destroyed: [] };
const KEYLESS: RecordState = { ...NO_KEY, standing: { isKeyless: true } };
const NO_KEY_ID = { sealedKeyId: undefined, sealedPrefixLength: undefined, sealedAfter: undefined };

/** What the event makes of the record, or `undefined` if it does not apply. No destroyed generation comes back. */
export function transition(record: RecordState | undefined, event: KeyEvent): RecordState | undefined {
  const isLive = access(record, 'export') === 'allowed';
  switch (event.kind) {
    case 'create':
      if (access(record, 'export') !== 'missing') return undefined;
      return withGeneration(
        { ...withoutKeylessMark(record ?? NO_KEY), prefixLength: event.prefixLength },
        event,
      );
    case 'rotate':
      return record && isLive ? withGeneration(record, event) : undefined;
    case 'reinstate':
      return record && isTombstone(record)
        ? reinstated({ ...record, epoch: record.epoch + 1 }, event)
        : undefined;
    case 'add retention key': {
      if (!record || !isLive || currentRetentionKey(record.keys, event.term)) return undefined;
      const { until, overridesErasure } = event.term;
      const generation = { ...event.generation, until, ...(overridesErasure && { overridesErasure }) };
      return withGeneration(
        { ...named(record, event), standing: record.standing ?? {} },
        { ...event, generation },
      );
    }
    case 'erase': {
      const { now = -Infinity } = event;
      if (access(record, 'erase', undefined, now) === 'held') return undefined;
      // An id with no prefix may be a whole key id, so it claims nothing about a key that is yet to be made.
      const before = record ?? { ...NO_KEY, prefixLength: event.prefixLength || undefined };
      const destroyed = access(record, 'export') === 'missing' ? [event.placeholder] : [];
      const next = tombstoneOf(before, { epoch: 0, destroyed }, ({ until = now }) => until > now);
      return { ...next, ...event.sealed };
    }
    case 'expire': {
      if (!record || access(record, 'erase', undefined, event.now) === 'held') return undefined;
      const ended = record.keys.filter(({ until = Infinity }) => until <= event.now).map(({ id }) => id);
      return ended.length > 0 ? { ...without(record, ended), ...event.sealed } : undefined;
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
    case 'replay expiry': {
      const next = without(record ?? KEYLESS, event.destroyed);
      return next.destroyed.length === record?.destroyed.length ? undefined : next;
    }
    case 'replay reinstatement':
      return record && record.epoch >= event.epoch
        ? undefined
        : reinstated(tombstoneOf(record ?? NO_KEY, event), event);
    case 'rewrap': {
      if (!record?.keys.length) return undefined;
      const keys = event.keys.map((rewrapped) => {
        const { until, overridesErasure, isRetained } =
          record.keys.find(({ id }) => id === rewrapped.id) ?? {};
        return { ...rewrapped, until, overridesErasure, isRetained };
      });
      return { ...record, keys };
    }
    case 'import':
      // A key from elsewhere is older than any erasure here. It goes first, so that it does not become the one to encrypt.
      if (record && wasEverErased(record)) return undefined;
      return { ...withoutKeylessMark(record ?? NO_KEY), keys: [event.generation, ...(record?.keys ?? [])] };
    case 'forget key id':
      return record?.sealedKeyId === undefined || needsKeyId(record)
        ? undefined
        : { ...record, ...NO_KEY_ID };
    default:
      return withStanding(record ?? { ...KEYLESS, prefixLength: event.prefixLength || undefined }, event);
  }
}

/** What `access` looks at. A stored record has it, and so has a cached one. */
export interface KeyState {
  readonly keys: readonly object[];
  readonly destroyed: readonly unknown[];
  readonly epoch?: number;
  readonly prefixLength?: number;
  readonly standing?: Standing;
}

/** `'export'` reads and `'rebuild'` writes in spite of a restriction. */
export type Purpose = 'read' | 'export' | 'write' | 'rebuild' | 'erase';

/** `'ambiguous'` means that the key was made for another prefix and id, which spell the same key id. */
export type Access = 'allowed' | 'missing' | 'erased' | 'ambiguous' | 'restricted' | 'held';

/** `prefixLength` is absent if the caller gave a whole key id. Without `now`, a hold counts even if it has ended. */
export function access(
  record: KeyState | undefined,
  purpose: Purpose,
  prefixLength?: number,
  now = -Infinity,
): Access {
  if (!record) return 'missing';
  const { standing } = record;
  const isErased = isTombstone(record);
  // A value opens only under the key that wrote it, so a read cannot reach another person's data.
  const isReading = purpose === 'read' || purpose === 'export';
  if (!isErased && !isReading && isForAnotherPrefix(record, prefixLength)) return 'ambiguous';
  if (purpose === 'erase' && holdsAt(standing, now).length > 0) return 'held';
  if (isErased) return 'erased';
  if (standing?.isRestricted && (purpose === 'read' || purpose === 'write')) return 'restricted';
  return standing?.isKeyless ? 'missing' : 'allowed';
}

/** A retention key that has ended is destroyed too, but that is no erasure. */
export function wasEverErased(record: KeyState): boolean {
  return isTombstone(record) || (record.epoch ?? 0) > 0;
}

export function isForAnotherPrefix(record: KeyState, prefixLength: number | undefined): boolean {
  return (
    prefixLength !== undefined && record.prefixLength !== undefined && prefixLength !== record.prefixLength
  );
}

/** The key that new values with this term go under. One from before a rotation or a reinstatement is not used again. */
export function currentRetentionKey<Key extends Partial<RetentionTerm>>(
  keys: readonly Key[],
  term: RetentionTerm,
): Key | undefined {
  const found = keys.findLast(
    ({ until, overridesErasure = false }) =>
      until === undefined || (until === term.until && overridesErasure === term.overridesErasure),
  );
  return found && isRetentionKey(found) ? found : undefined;
}

/** The row that follows the present one. */
export function successor(address: string, present: KeyRecord | undefined, state: RecordState): KeyRecord {
  return { ...state, address, revision: (present?.revision ?? 0) + 1 };
}

function withStanding(
  record: RecordState,
  event: StandingEvent & Naming & { epoch?: number },
): RecordState | undefined {
  if (event.changedAt <= lastChangeOf(record.standing, event)) return undefined;
  // A hold is about whatever keys there are, and so outlasts an erasure that leaves some.
  const isAboutHold = event.kind === 'hold' || event.kind === 'release';
  const isPast = isTombstone(record) || record.epoch > (event.epoch ?? Infinity);
  if (isPast && !isAboutHold) return undefined;
  return { ...named(record, event), standing: standingAfter(record.standing, event) };
}

/** Whether work is still to come that must tell a listener or a table whose key this is. */
function needsKeyId({ keys, standing }: RecordState): boolean {
  return Boolean(standing?.erasure ?? standing?.isRestricted) || keys.some(isRetentionKey);
}

function named(record: RecordState, { sealed }: Naming): RecordState {
  return {
    ...record,
    ...sealed,
    sealedPrefixLength: sealed?.sealedPrefixLength ?? record.sealedPrefixLength,
  };
}

function withGeneration(record: RecordState, { generation, stamp }: NewGeneration): RecordState {
  return { ...record, keys: [...record.keys, generation], stamp };
}

function reinstated(record: RecordState, event: NewGeneration): RecordState {
  const standing = record.standing && { ...record.standing, swept: undefined };
  return withGeneration({ ...record, standing }, event);
}

function withoutKeylessMark(record: RecordState): RecordState {
  return { ...record, standing: record.standing && { ...record.standing, isKeyless: undefined } };
}

function without(record: RecordState, ids: readonly string[]): RecordState {
  const destroyed = new Set([...record.destroyed, ...ids]);
  return { ...record, keys: record.keys.filter(({ id }) => !destroyed.has(id)), destroyed: [...destroyed] };
}

/** Keys that override erasure stay, if they still run and the ledger does not list them as destroyed. */
function tombstoneOf(
  record: RecordState,
  { epoch, destroyed }: Recorded,
  isRunning: (key: StoredGeneration) => boolean = () => true,
): RecordState {
  const going = record.keys.filter((key) => !(key.overridesErasure && isRunning(key))).map(({ id }) => id);
  const next = without(withoutKeylessMark(record), [...going, ...destroyed]);
  return {
    ...next,
    epoch: Math.max(record.epoch, epoch),
    keys: next.keys.map((key) => ({ ...key, isRetained: true })),
    standing: next.standing && { ...next.standing, erasure: undefined, isRestricted: undefined },
  };
}
