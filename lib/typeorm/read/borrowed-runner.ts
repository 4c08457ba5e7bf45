import type { QueryRunner } from 'typeorm';
import { copyOf } from '../seam/internals';

const BORROWED = Symbol('borrowed runner');

/**
 * Stands in for the runner that TypeORM makes for one read. It can give its connection back to the pool while the read
 * waits for keys, and takes another only if the read has more to ask.
 */
export class BorrowedRunner {
  readonly standIn: QueryRunner;
  private current?: QueryRunner;
  /** The queries and listeners that are using the current runner. */
  private busy = 0;
  private isWanted = true;

  /** `isShared` says that relations are loaded by queries of their own, which may run side by side. */
  constructor(
    private readonly obtain: () => QueryRunner,
    private readonly isShared: boolean,
  ) {
    this.standIn = new Proxy({} as QueryRunner, {
      get: (_target, name): unknown => (name === BORROWED ? this : this.memberOf(name)),
      set: (_target, name, value): boolean => Reflect.set(this.runner, name, value),
    });
  }

  /** `undefined` for a runner of the application's, which stays as it is. */
  static behind(runner: QueryRunner): BorrowedRunner | undefined {
    return Reflect.get(runner, BORROWED) as BorrowedRunner | undefined;
  }

  /** Work that ends within this turn of the event loop has not waited, and keeps the connection. */
  async releasedDuring<T>(work: Promise<T>): Promise<T> {
    const timer = setImmediate(() => {
      this.isWanted = false;
      this.releaseIfIdle();
    });
    try {
      return await work;
    } finally {
      clearImmediate(timer);
    }
  }

  private get runner(): QueryRunner {
    if (!this.current) [this.current, this.isWanted] = [this.obtain(), true];
    return this.current;
  }

  private memberOf(name: string | symbol): unknown {
    const { runner } = this;
    if (this.isShared && name === 'query') return this.counting(runner.query.bind(runner));
    if (this.isShared && name === 'broadcaster') {
      const { broadcaster } = runner;
      return copyOf(broadcaster, { broadcast: this.counting(broadcaster.broadcast.bind(broadcaster)) });
    }
    const member: unknown = Reflect.get(runner, name);
    return typeof member === 'function' ? member.bind(runner) : member;
  }

  private counting<Args extends unknown[]>(call: (...args: Args) => Promise<unknown>): typeof call {
    return async (...args) => {
      this.busy++;
      try {
        return await call(...args);
      } finally {
        this.busy--;
        this.releaseIfIdle();
      }
    };
  }

  private releaseIfIdle(): void {
    const { current } = this;
    if (this.isWanted || this.busy > 0 || !current || current.isTransactionActive) return;
    this.current = undefined;
    // The read has its rows, so a failure to give the connection back is no failure of the read.
    current.release().catch(() => undefined);
  }
}
