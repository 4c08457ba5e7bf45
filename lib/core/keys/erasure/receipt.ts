import type { ErasureOutcome } from '../ledger/ledger-record';

/** What an erasure did to one key. */
export interface ErasedKey {
  /** The prefix that was put before the subject's id. Absent for `deleteKey`. */
  readonly prefix?: string;
  /** The salted digest that the key store and the ledger know the key by. Absent in the Axon layout. */
  readonly digest?: string;
  readonly outcome: ErasureOutcome;
}

/** Proof of an erasure. It is JSON-safe and holds no subject id. */
export interface ErasureReceipt {
  readonly keys: readonly ErasedKey[];
  /** In ISO 8601. */
  readonly erasedAt: string;
  /** By then, every instance has stopped using the keys. */
  readonly effectiveBy: string;
  readonly reason?: string;
  /** The retention keys that override erasure. Their values are restricted until then, which is in ISO 8601. */
  readonly retained?: readonly { readonly prefix?: string; readonly until: string }[];
  /** Present if a sweep ended retention periods, up to this date. The person was not erased by that. */
  readonly expired?: readonly { readonly until: string }[];
  /** The ledger record's number. 0 in the Axon layout, which has no ledger. */
  readonly sequence: number;
  /** The ledger record's hash. Empty in the Axon layout. */
  readonly hash: string;
  /** False if a table with blind indexes is not cleared yet: it is locked, closed, or another process's. That work goes on. */
  readonly indexesCleared: boolean;
}

/** What a listener is told after an erasure. It is neither stored nor sent. */
export interface ErasureNotice {
  /** The id as it was given to `eraseSubject`. Absent for `deleteKey` and for a replay. */
  readonly subjectId?: string;
  /** The whole key ids. Empty for a replay, which knows only digests. */
  readonly keyIds: readonly string[];
  readonly receipt: ErasureReceipt;
}

/** Called after an erasure. One on this instance waits for it, and fails if it fails. */
export type ErasureListener = (notice: ErasureNotice) => unknown;
