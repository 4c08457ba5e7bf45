import pLimit from 'p-limit';
import { ConfigurationException } from '../../core';
import { missingPeer, nonEmptyText, storeFailure, timeoutOf, wholeNumber } from '../../core/spi';
import { withDeadline } from '../../support/deadline';
import { type Result, SessionThread } from './session-thread';
import type { Pkcs11Options } from './token-options';
import type { Operations } from './worker';
import { WriteLock } from './write-lock';

/** A library is initialized once for the whole process, so its users are counted and take turns to start and stop. */
const libraries = new Map<string, { pools: number; isOursToFinalize: boolean; lock: WriteLock }>();
const inTurn = pLimit(1);
const WRITES: readonly (keyof Operations)[] = ['generateKey', 'destroyKey', 'writeRow'];

/** A few sessions with one token, each on its own thread, so that no call blocks the event loop. */
export class SessionPool {
  readonly #options: Pkcs11Options;
  private readonly size: number;
  private readonly timeoutMs: number;
  private readonly limit: ReturnType<typeof pLimit>;
  private threads?: Promise<SessionThread[]>;

  constructor(options: Pkcs11Options) {
    try {
      require.resolve('pkcs11js');
    } catch (error) {
      throw missingPeer('pkcs11js', 'nestjs-gdpr/pkcs11', error);
    }
    for (const name of ['library', 'tokenLabel', 'pin'] as const) nonEmptyText(name, options[name]);
    this.#options = options;
    this.size = wholeNumber('sessions', options.sessions, 2);
    this.timeoutMs = timeoutOf(options);
    this.limit = pLimit(4 * this.size);
  }

  async open(): Promise<SessionThread[]> {
    return (this.threads ??= inTurn(() => this.start()).catch((error: unknown) => {
      // A wrong PIN is not tried again, because that would lock the token.
      if (!(error instanceof ConfigurationException)) this.threads = undefined;
      throw error;
    }));
  }

  /** Runs on the least busy session. */
  async call<Name extends keyof Operations>(
    operation: Name,
    ...parameters: Parameters<Operations[Name]>
  ): Result<Name> {
    try {
      const threads = await this.open();
      if (threads.some(({ hasEnded }) => hasEnded)) await this.close();
      const send = (): Result<Name> => {
        const thread = threads.reduce((a, b) => (b.backlog < a.backlog ? b : a));
        return withDeadline(() => thread.call(operation, ...parameters), this.timeoutMs);
      };
      const lock = libraries.get(this.#options.library)?.lock ?? new WriteLock();
      return await lock.run(WRITES.includes(operation), () => this.limit(send));
    } catch (error) {
      throw storeFailure(`run ${operation} on the token`, error);
    }
  }

  async close(): Promise<void> {
    const starting = this.threads;
    this.threads = undefined;
    const threads = await starting?.catch(() => undefined);
    if (threads) await inTurn(() => this.stop(threads));
  }

  private async start(): Promise<SessionThread[]> {
    const library = libraries.get(this.#options.library) ?? {
      pools: 0,
      isOursToFinalize: false,
      lock: new WriteLock(),
    };
    libraries.set(this.#options.library, library);
    library.pools++;
    const threads: SessionThread[] = [];
    try {
      while (threads.length < this.size) {
        const thread = new SessionThread(this.#options);
        threads.push(thread);
        if (await thread.call('initialize')) library.isOursToFinalize = true;
        await thread.call('selfTest');
      }
      return threads;
    } catch (error) {
      await this.stop(threads);
      throw error;
    }
  }

  private async stop(threads: readonly SessionThread[]): Promise<void> {
    const library = libraries.get(this.#options.library);
    const isLast = library !== undefined && --library.pools === 0;
    if (isLast) libraries.delete(this.#options.library);
    for (const thread of threads) {
      const finalizes = isLast && library.isOursToFinalize && thread === threads.at(-1);
      // A session that cannot be closed goes with its thread.
      await withDeadline(() => thread.call('stop', finalizes), this.timeoutMs).catch(() => undefined);
    }
    await Promise.all(threads.map((thread) => thread.terminate()));
  }
}
