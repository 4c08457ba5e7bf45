import { untilAborted, withDeadline } from '../../../support/deadline';
import { Limiter } from '../../../support/limiter';
import { retry } from '../../../support/retry';
import type { Connection, Reservation } from '../database';
import type { Lender } from '../lender';
import type { PostgresConnection } from './postgres-connection';

/** How long one side keeps its server connection while the other side has none. */
const PATIENCE_MS = 100;

type Transaction = Parameters<Reservation['admit']>[0];

/**
 * A pooler in transaction mode gives each open transaction one of a few server connections. If the application's
 * transactions had them all and then needed a key, they would wait for each other until they timed out. So while any
 * of them is open, one server connection is pinned for keys. Whichever side has a connection first lets go of it if the
 * other gets none, so that many instances on a small pool cannot block each other either.
 */
export class PinnedConnection implements Reservation {
  private readonly turns = new Limiter(1);
  private pinned?: PostgresConnection;
  private pinning?: Promise<void>;
  private starting = 0;
  private running = 0;
  private unusedTimer?: NodeJS.Timeout;

  constructor(
    private readonly lender: Lender<PostgresConnection>,
    private readonly timeoutMs: number,
  ) {}

  async admit(transaction: Transaction): Promise<() => void> {
    this.starting++;
    try {
      const retriesResult = (isOpen: boolean): boolean => !isOpen;
      const policy = { forMs: this.timeoutMs, firstPauseMs: 20, longestPauseMs: 1000, retriesResult };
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

  /** Gives false, and leaves no transaction open, if the pooler had no second connection in time. */
  private async beginBesidePin(transaction: Transaction): Promise<boolean> {
    // Asking for both at once puts them side by side in the pooler's queue.
    void this.pin();
    await transaction.begin();
    const isSettled = await withDeadline(() => this.pin(), PATIENCE_MS).then(
      () => true,
      () => false,
    );
    if (!isSettled) await transaction.rollBack();
    return isSettled;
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
    const delayMs = this.starting > 0 ? PATIENCE_MS * (1 + Math.random()) : 0;
    this.unusedTimer = setTimeout(() => void this.unpin(() => this.running === 0), delayMs);
  }

  private unpin(isStillDue: () => boolean): Promise<void> {
    return this.turns.run(async () => {
      const { pinned } = this;
      if (!pinned || !isStillDue()) return;
      this.pinned = undefined;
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
