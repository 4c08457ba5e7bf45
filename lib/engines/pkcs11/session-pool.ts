import {
  misconfiguredStore,
  missingPeer,
  nonEmptyText,
  storeFailure,
  timeoutOf,
  wholeNumber,
} from '../../core/spi';
import { Limiter } from '../../support/limiter';
import { processWide } from '../../support/process-wide';
import { retry } from '../../support/retry';
import { type Result, SessionThread, TokenError } from './session-thread';
import { SharedLibrary } from './shared-library';
import type { Pkcs11Options } from './token-options';
import type { Operations } from './worker';

/** Pools take turns to start and stop, so that none finalizes a library that another is initializing. */
const turns = processWide('pkcs11-turns', () => new Limiter(1));
const WRITES: readonly (keyof Operations)[] = ['generateKey', 'destroyKey', 'writeRow'];
/** Stuck threads are replaced, but cannot be ended, so there is a limit. */
const MOST_THREADS_PER_SESSION = 4;

export interface Token {
  call<Name extends keyof Operations>(
    operation: Name,
    ...parameters: Parameters<Operations[Name]>
  ): Result<Name>;
}

interface Sessions {
  readonly library: SharedLibrary;
  threads: SessionThread[];
  isStopped: boolean;
}

/** A few sessions with one token, each on its own thread, so that no call blocks the event loop. */
export class SessionPool implements Token {
  readonly #options: Pkcs11Options;
  private readonly size: number;
  private readonly timeoutMs: number;
  private readonly limiter: Limiter;
  private sessions?: Promise<Sessions>;
  private hasSeenToken = false;
  /** A wrong PIN is not tried again, because that would lock the token. */
  private refusal?: Error;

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
    this.limiter = new Limiter(4 * this.size);
  }

  async open(): Promise<Sessions> {
    if (this.refusal) throw this.refusal;
    // SoftHSM misses a token that another process is just logging in to.
    const policy = { attempts: 3, firstPauseMs: 100, retriesError: isAbsence };
    return (this.sessions ??= turns
      .run(() => retry(() => this.start(), policy))
      .catch((error: unknown) => {
        this.sessions = undefined;
        throw this.failureOf(error);
      }));
  }

  call<Name extends keyof Operations>(
    operation: Name,
    ...parameters: Parameters<Operations[Name]>
  ): Result<Name> {
    return this.run(operation, parameters);
  }

  /** The same token, on which a call that still waits when the signal aborts is never made. */
  withSignal(signal: AbortSignal | undefined): Token {
    return { call: (operation, ...parameters) => this.run(operation, parameters, signal) };
  }

  /**
   * For an object that was there before. A library may show a token that has been away as empty until it is initialized
   * again, so that is done before the object counts as gone.
   */
  async lookAgain<T>(look: () => Promise<T>): Promise<T> {
    await this.stopSessions();
    return look();
  }

  close(): Promise<void> {
    this.refusal = undefined;
    return this.stopSessions();
  }

  private async stopSessions(): Promise<void> {
    const starting = this.sessions;
    this.sessions = undefined;
    const sessions = await starting?.catch(() => undefined);
    if (sessions) await turns.run(() => this.stop(sessions));
  }

  private async run<Name extends keyof Operations>(
    operation: Name,
    parameters: Parameters<Operations[Name]>,
    signal?: AbortSignal,
  ): Result<Name> {
    try {
      const sessions = await this.open();
      const send = (): Result<Name> => this.leastBusy(sessions).call(operation, ...parameters);
      return await sessions.library.lock.run(WRITES.includes(operation), () =>
        this.limiter.run(send, signal),
      );
    } catch (error) {
      // Some libraries look for tokens only when they are initialized.
      if (isAbsence(error)) await this.stopSessions();
      throw storeFailure(`run ${operation} on the token`, this.failureOf(error));
    }
  }

  private leastBusy(sessions: Sessions): SessionThread {
    if (sessions.isStopped) throw new Error('the session has ended');
    const threads = (sessions.threads = sessions.threads.filter(({ hasEnded }) => !hasEnded));
    const usable = threads.filter(({ isStuck }) => !isStuck);
    if (usable.length < this.size && threads.length < MOST_THREADS_PER_SESSION * this.size)
      return this.addThread(sessions);
    if (usable.length === 0) throw new Error('it has not answered earlier calls');
    return usable.reduce((a, b) => (b.backlog < a.backlog ? b : a));
  }

  private addThread({ threads }: Sessions): SessionThread {
    const thread = new SessionThread(this.#options, this.timeoutMs);
    threads.push(thread);
    return thread;
  }

  /** A token that goes away is an outage. One that was never there is more likely a wrong label. */
  private failureOf(error: unknown): unknown {
    if (!(error instanceof TokenError) || !error.problem) return error;
    if (error.problem === 'absent' && this.hasSeenToken) return new Error('the token is not there');
    const failure = misconfiguredStore(error.message);
    if (error.problem === 'pin') this.refusal = failure;
    return failure;
  }

  private async start(): Promise<Sessions> {
    const library = SharedLibrary.join(this.#options.library);
    const sessions: Sessions = { library, threads: [], isStopped: false };
    try {
      while (sessions.threads.length < this.size) {
        const thread = this.addThread(sessions);
        if (await thread.call('initialize')) library.isOursToFinalize = true;
        if (!library.acceptsPin(this.#options, await thread.call('provePin'))) {
          throw new TokenError(
            'The PIN is not the one that this process logged in to the token with. Check the option pin.',
            'pin',
          );
        }
        await thread.call('selfTest');
      }
      this.hasSeenToken = true;
      return sessions;
    } catch (error) {
      await this.stop(sessions);
      throw error;
    }
  }

  private async stop(sessions: Sessions): Promise<void> {
    sessions.isStopped = true;
    const { library, threads } = sessions;
    // A library must not be finalized under a call, so a stuck thread counts as a user for as long as it lasts.
    const stuck = threads.filter(({ isStuck }) => isStuck);
    const others = threads.filter(({ isStuck }) => !isStuck);
    const finalizes = stuck.length === 0 && library.leave();
    if (stuck.length > 0)
      void Promise.all(stuck.map((thread) => thread.terminate())).then(() => library.leave());
    for (const thread of others) {
      // A session that cannot be closed goes with its thread.
      await thread.call('stop', finalizes && thread === others.at(-1)).catch(() => undefined);
      const ended = thread.terminate();
      if (!thread.isStuck) await ended;
    }
  }
}

function isAbsence(error: unknown): boolean {
  return error instanceof TokenError && error.problem === 'absent';
}
