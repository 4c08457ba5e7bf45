import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { withDeadline } from '../../support/deadline';
import type { Problem } from './session';
import type { Pkcs11Options } from './token-options';
import type { Operations, Reply } from './worker';

// A thread needs compiled code, also when this file runs from its source.
const WORKER_FILE = join(__dirname, '../../../dist/engines/pkcs11/worker.js');

export type Result<Name extends keyof Operations> = Promise<ReturnType<Operations[Name]>>;

export class TokenError extends Error {
  constructor(
    message: string,
    readonly problem?: Problem,
  ) {
    super(message);
  }
}

/** The main thread's end of one session. */
export class SessionThread {
  /** True from a call that took too long until the last answer. Nothing can interrupt a call into the library. */
  isStuck = false;
  private readonly worker: Worker;
  private readonly waiting: ((reply: Reply) => void)[] = [];
  private ended?: Reply;

  constructor(
    { library, tokenLabel, pin }: Pkcs11Options,
    private readonly timeoutMs: number,
  ) {
    this.worker = new Worker(WORKER_FILE, {
      workerData: { library, tokenLabel, pin },
      execArgv: [],
    });
    this.worker.on('message', (reply: Reply) => {
      this.waiting.shift()?.(reply);
      if (this.waiting.length > 0) return;
      this.isStuck = false;
      this.worker.unref();
    });
    this.worker.on('error', (error: Error) => this.end(error.message));
    this.worker.on('exit', () => this.end('the session has ended'));
  }

  get backlog(): number {
    return this.waiting.length;
  }

  get hasEnded(): boolean {
    return this.ended !== undefined;
  }

  async call<Name extends keyof Operations>(
    operation: Name,
    ...parameters: Parameters<Operations[Name]>
  ): Result<Name> {
    const ask = (): Promise<Reply> =>
      new Promise((resolve) => {
        this.worker.postMessage({ operation, parameters });
        this.worker.ref();
        this.waiting.push(resolve);
      });
    const reply =
      this.ended ??
      (await withDeadline(ask, this.timeoutMs).catch((error: unknown) => {
        this.isStuck = this.waiting.length > 0;
        throw error;
      }));
    if ('result' in reply) return reply.result as ReturnType<Operations[Name]>;
    throw new TokenError(reply.error, reply.problem);
  }

  /** A stuck thread ends only when its call returns. */
  async terminate(): Promise<void> {
    await this.worker.terminate();
  }

  private end(error: string): void {
    this.ended ??= { error };
    for (const resolve of this.waiting.splice(0)) resolve(this.ended);
  }
}
