import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { misconfiguredStore } from '../../core/spi';
import type { Pkcs11Options } from './token-options';
import type { Operations, Reply } from './worker';

// A thread needs compiled code, also when this file runs from its source.
const WORKER_FILE = join(__dirname, '../../../dist/engines/pkcs11/worker.js');

export type Result<Name extends keyof Operations> = Promise<ReturnType<Operations[Name]>>;

/** The main thread's end of one session. */
export class SessionThread {
  private readonly worker: Worker;
  private readonly waiting: ((reply: Reply) => void)[] = [];
  private ended?: Reply;

  constructor({ library, tokenLabel, pin }: Pkcs11Options) {
    this.worker = new Worker(WORKER_FILE, {
      workerData: { library, tokenLabel, pin },
      execArgv: [],
    });
    this.worker.on('message', (reply: Reply) => {
      this.waiting.shift()?.(reply);
      if (this.waiting.length === 0) this.worker.unref();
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
    const reply =
      this.ended ??
      (await new Promise<Reply>((resolve) => {
        this.worker.postMessage({ operation, parameters });
        this.worker.ref();
        this.waiting.push(resolve);
      }));
    if ('result' in reply) return reply.result as ReturnType<Operations[Name]>;
    throw reply.isSetupError ? misconfiguredStore(reply.error) : new Error(reply.error);
  }

  async terminate(): Promise<void> {
    await this.worker.terminate();
  }

  private end(error: string): void {
    this.ended ??= { error, isSetupError: false };
    for (const resolve of this.waiting.splice(0)) resolve(this.ended);
  }
}
