import { setTimeout as sleep } from 'node:timers/promises';
import { untilAborted, withDeadline } from '../../../support/deadline';
import { Limiter } from '../../../support/limiter';
import { retry } from '../../../support/retry';
import type { Connection, Reservation } from '../database';
import type { Lender } from '../lender';
import type { PostgresConnection } from './postgres-connection';

const LEAST_PATIENCE_MS = 100;

type Transaction = Parameters<Reservation['admit']>[0];

/**
 * A pooler in transaction mode gives each open transaction one of a few server connections. If the application's
 * transactions had them all and then needed a key, they would wait for each other until they timed out. So while any
 * of them is open, one server connection is pinned for keys. The pins of many instances could fill the pool too, so a
 * pin is given up if no transaction gets a connection beside it, and those transactions begin again later.
 */
export class PinnedConnection implements Reservation {
  private readonly turns = new Limiter(1);
  private pinned?: PostgresConnection;
  private pinning?: Promise<void>;
  private starting = 0;
  private running = 0;
  /** How long a pin waits for a transaction. It follows the pooler's queue, which may simply be long. */
  private patienceMs = LEAST_PATIENCE_MS;
  /** After a pin was of no use, the whole instance stays away for a while, so that there are fewer pins. */
  private restsUntil = 0;
  private unusedTimer?: NodeJS.Timeout;

  constructor(
    private readonly lender: Lender<PostgresConnection>,
    private readonly timeoutMs: number,
  ) {}

  async admit(transaction: Transaction): Promise<() => void> {
    this.starting++;
    try {
      const retriesResult = (isOpen: boolean): boolean => !isOpen;
      const policy = { forMs: 3 * this.timeoutMs, firstPauseMs: 0, retriesResult };
      // In the end it goes ahead without, since it may need no key.
      if (!(await retry(() => this.beginBesidePin(transaction), policy))) await transaction.begin();
      this.running++;
    } finally {
      this.starting--;
      this.unpinIfUnused();
    }
    return () => {
      this.running--;
      this.unpinIfUnused();
    };
  }

  /** Uses the pinned connection if there is one, because any other might wait at the pooler for ever. */
  async use<T>(work: (connection: Connection) => Promise<T>, signal: AbortSignal): Promise<T> {
    if (this.pinning) await untilAborted(this.pinning, signal);
    if (!this.pinned) return this.lender.use(work, signal);
    return this.turns.run(async () => {
      await this.pinning;
      const { pinned } = this;
      if (!pinned || pinned.isLost) return this.lender.use(work, signal);
      try {
        return await untilAborted(work(pinned), signal);
      } catch (error) {
        // A statement that the server refused, such as one on a missing table, leaves the connection sound.
        if ((error as { severity?: string }).severity !== 'ERROR') this.drop(pinned);
        else await untilAborted(pinned.end('ROLLBACK'), signal).catch(() => this.drop(pinned));
        throw error;
      }
    }, signal);
  }

  close(): Promise<void> {
    return this.unpin(() => true);
  }

  /** Gives false, and leaves no transaction open, if the pin was given up while the transaction waited. */
  private async beginBesidePin(transaction: Transaction): Promise<boolean> {
    if (this.restsUntil > performance.now()) await sleep(this.restsUntil - performance.now());
    await this.pin();
    const couldPin = this.pinned !== undefined;
    const askedAt = performance.now();
    await transaction.begin();
    this.patienceMs = Math.min(LEAST_PATIENCE_MS + performance.now() - askedAt, this.timeoutMs / 8);
    if (this.pinned || !couldPin) return true;
    await transaction.rollBack();
    return false;
  }

  /** Never fails. A transaction that needs a key meets the same failure itself, and others are not held up. */
  private async pin(): Promise<void> {
    if (this.pinned && !this.pinned.isLost) return;
    const take = async (signal: AbortSignal): Promise<void> => {
      if (this.pinned) this.drop(this.pinned);
      const connection = await this.lender.borrow(signal);
      await untilAborted(connection.pin(), signal).catch((error: unknown) => {
        this.lender.giveBack(connection, true);
        throw error;
      });
      this.pinned = connection;
      this.unpinIfUnused();
    };
    await (this.pinning ??= withDeadline(take, this.timeoutMs)
      .catch(() => undefined)
      .finally(() => (this.pinning = undefined)));
  }

  private unpinIfUnused(): void {
    clearTimeout(this.unusedTimer);
    if (this.running > 0 || !this.pinned) return;
    const delayMs = this.starting > 0 ? this.patienceMs * (1 + Math.random()) : 0;
    this.unusedTimer = setTimeout(() => void this.unpin(() => this.running === 0), delayMs);
  }

  private unpin(isStillDue: () => boolean): Promise<void> {
    return this.turns.run(async () => {
      const { pinned } = this;
      if (!pinned || !isStillDue()) return;
      this.pinned = undefined;
      if (this.starting > 0) this.restsUntil = performance.now() + 8 * this.patienceMs * Math.random();
      const isBroken = await withDeadline(() => pinned.unpin(), this.timeoutMs).then(
        () => false,
        () => true,
      );
      this.lender.giveBack(pinned, isBroken);
    });
  }

  private drop(broken: PostgresConnection): void {
    if (this.pinned !== broken) return;
    this.pinned = undefined;
    this.lender.giveBack(broken, true);
  }
}
