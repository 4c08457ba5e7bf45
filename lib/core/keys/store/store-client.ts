import { performance } from 'node:perf_hooks';
import { withDeadline } from '../../../support/deadline';
import { retry } from '../../../support/retry';
import { chunksOf } from '../../../support/values';
import { storeChannel } from '../../diagnostics';
import { ErrorCode, GdprException, KeyStoreUnavailableException } from '../../exceptions';
import { decodeRecord, type KeyRecord, misconfiguredStore } from './key-record';
import type { KeyStore, StoredKey } from './key-store';

const MOST_ATTEMPTS = 60;

/** The one way to a key store: every call has a deadline, is timed, and fails with a message safe to print. */
export class StoreClient {
  readonly batchSize: number;

  constructor(
    readonly store: KeyStore,
    private readonly timeoutMs: number,
  ) {
    this.batchSize = store.batchSize ?? 1000;
  }

  /** At the deadline the signal aborts. The store that `run` is given already follows it. */
  async call<T>(
    operation: string,
    run: (store: KeyStore, signal: AbortSignal) => T | Promise<T>,
  ): Promise<T> {
    const started = performance.now();
    let failed = true;
    try {
      const result = await withDeadline(
        (signal) => run(this.store.withSignal?.(signal) ?? this.store, signal),
        this.timeoutMs,
      );
      failed = false;
      return result;
    } catch (error) {
      throw storeFailure(operation, error);
    } finally {
      if (storeChannel.hasSubscribers) {
        storeChannel.publish({ operation, failed, durationMs: performance.now() - started });
      }
    }
  }

  async now(): Promise<number> {
    const time = this.store.now && (await this.call('tell the time', (store) => store.now?.()));
    if (time === undefined || Number.isFinite(time)) return time ?? Date.now();
    throw misconfiguredStore(`The key store's now() must give milliseconds since 1970.`);
  }

  async readRow(address: string): Promise<StoredKey | undefined> {
    return (await this.call('read', (store) => store.read([address]))).find((row) => row.address === address);
  }

  async readRecords(addresses: readonly string[]): Promise<Map<string, KeyRecord>> {
    const records = new Map<string, KeyRecord>();
    for (const chunk of chunksOf(addresses, this.batchSize)) {
      for (const row of await this.call('read', (store) => store.read(chunk))) {
        records.set(row.address, decodeRecord(row));
      }
    }
    return records;
  }
}

/** Runs `attempt` until it gives something other than `undefined`, which means that another writer came first. */
export async function untilSettled<T>(
  what: string,
  attempt: () => Promise<T | undefined>,
  attempts = MOST_ATTEMPTS,
): Promise<T> {
  const retriesResult = (result: T | undefined): boolean => result === undefined;
  const result = await retry(attempt, { attempts, firstPauseMs: 1, longestPauseMs: 150, retriesResult });
  if (result !== undefined) return result;
  throw new KeyStoreUnavailableException(
    ErrorCode.KeyStoreUnavailable,
    `Could not ${what}: the key store keeps changing, or is a replica that lags. Use the primary and try again.`,
  );
}

/** A driver's error may hold the statement and its key material, so it is summarized and never attached. */
export function storeFailure(operation: string, error: unknown): GdprException {
  if (error instanceof GdprException) return error;
  const { code, message } = Object(error) as { code?: unknown; message?: unknown };
  const summary = [code, message]
    .filter((part) => typeof part === 'string' && part !== '')
    .join(': ')
    .replace(/\/\/[^\s/]*@/g, '//')
    .replace(/'.*'|\{.*|[A-Za-z0-9+/=]{22,}/gs, '…')
    .slice(0, 300);
  return new KeyStoreUnavailableException(
    ErrorCode.KeyStoreUnavailable,
    `The key store failed to ${operation} (${summary || 'no reason given'}). Check that it is reachable, and try again.`,
  );
}
