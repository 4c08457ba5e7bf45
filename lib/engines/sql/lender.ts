import { untilAborted } from '../../support/deadline';
import { Limiter } from '../../support/limiter';
import type { Connection } from './database';

export interface PooledConnection extends Connection {
  /** A connection that failed or hung may be inside a transaction, so it never goes back to the pool. */
  release(isBroken: boolean): void;
}

/** Lends a pool's connections. Callers wait here and not in the pool, whose queue they could never leave. */
export class Lender<Lent extends PooledConnection> {
  private readonly places: Limiter;

  constructor(
    private readonly connect: () => Promise<Lent>,
    poolSize: number,
  ) {
    this.places = new Limiter(poolSize);
  }

  async use<T>(work: (connection: Lent) => Promise<T>, signal: AbortSignal): Promise<T> {
    const connection = await this.borrow(signal);
    let isBroken = true;
    try {
      const result = await untilAborted(work(connection), signal);
      isBroken = false;
      return result;
    } finally {
      this.giveBack(connection, isBroken);
    }
  }

  async borrow(signal: AbortSignal): Promise<Lent> {
    await this.places.enter(signal);
    const connecting = this.connect();
    try {
      const connection = await untilAborted(connecting, signal);
      signal.throwIfAborted();
      return connection;
    } catch (error) {
      // The place stays taken for as long as the pool is still connecting.
      void connecting.then(
        (late) => this.giveBack(late, false),
        () => this.places.leave(),
      );
      throw error;
    }
  }

  giveBack(connection: Lent, isBroken: boolean): void {
    connection.release(isBroken);
    this.places.leave();
  }
}
