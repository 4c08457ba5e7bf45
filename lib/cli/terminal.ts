import { SingleBar } from 'cli-progress';
import { once } from 'node:events';
import { createWriteStream } from 'node:fs';
import { rename, rm } from 'node:fs/promises';
import { createInterface } from 'node:readline/promises';
import { pipeline } from 'node:stream/promises';
import { invalidOption } from '../core/spi';
import { writeResult } from './standard-output';

/** Results go to standard output. Questions, progress and notes go to standard error. */
export class Terminal {
  private bar?: { label: string; view: SingleBar };

  constructor(
    readonly isJson: boolean,
    readonly interruption: AbortController,
  ) {}

  get signal(): AbortSignal {
    return this.interruption.signal;
  }

  result(json: unknown, text: string): void {
    this.endProgress();
    void writeResult(`${this.isJson ? JSON.stringify(json, null, 2) : text}\n`);
  }

  note(text: string): void {
    this.endProgress();
    process.stderr.write(`${text}\n`);
  }

  /** It draws only on a terminal. */
  progress(label: string, done: number, total?: number): void {
    if (this.bar?.label !== label) {
      this.endProgress();
      const format = total === undefined ? '{label} {value}' : '{label} {bar} {value}/{total}';
      this.bar = { label, view: new SingleBar({ format, stream: process.stderr, linewrap: true }) };
      this.bar.view.start(total ?? 0, done, { label });
    }
    this.bar.view.update(done);
  }

  endProgress(): void {
    this.bar?.view.stop();
    this.bar = undefined;
  }

  /** For a wait that has no batch to finish, and may never end by itself. */
  async unlessInterrupted<T>(waiting: Promise<T>): Promise<T> {
    const { signal } = this;
    const interrupted = signal.aborted ? Promise.resolve() : once(signal, 'abort');
    await Promise.race([waiting, interrupted]);
    signal.throwIfAborted();
    return waiting;
  }

  async confirm(question: string): Promise<boolean> {
    if (!process.stdin.isTTY)
      throw invalidOption('Nothing was done, because there is no terminal to ask on. Pass --yes.');
    const prompt = createInterface({ input: process.stdin, output: process.stderr });
    prompt.on('SIGINT', () => this.interruption.abort());
    try {
      return /^y(es)?$/i.test((await prompt.question(`${question} [y/N] `, { signal: this.signal })).trim());
    } finally {
      prompt.close();
    }
  }

  /** A file appears whole or not at all, and only its owner can read it. */
  async stream(text: AsyncIterable<string | Buffer>, file: string | undefined): Promise<void> {
    const { signal } = this;
    if (file === undefined) {
      for await (const chunk of text) {
        signal.throwIfAborted();
        if (!(await writeResult(chunk))) break;
      }
      return;
    }
    const partial = `${file}.${process.pid}.partial`;
    try {
      await pipeline(text, createWriteStream(partial, { mode: 0o600, flags: 'wx' }), { signal });
      await rename(partial, file);
    } finally {
      await rm(partial, { force: true });
    }
  }
}

export function count(number: number, noun: string): string {
  return `${number.toLocaleString('en')} ${noun}${number === 1 ? '' : 's'}`;
}
