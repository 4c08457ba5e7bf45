import { type FieldEncrypter, KeyStoreUnavailableException } from '../core';
import { applicationOf, MessageLane, ParcelCodec } from '../core/spi';
import { processWide } from '../support/process-wide';
import { replaceMethod } from '../support/replace-method';
import { scrub } from '../support/scrub';
import type { Class, Properties } from '../support/values';
import { scrubbedError } from './scrubbed-error';

/** BullMQ's `Job`, or what stands for it in a sandboxed processor. */
export interface Job {
  data: unknown;
  progress?: unknown;
  returnvalue?: unknown;
}

const LABEL = 'A job';
const adopted = processWide('jobs', () => new WeakSet<object>());

/** Decrypts a job's data, progress or result as an event or an unprotected queue gives it. Other values pass. */
export async function decryptJobValue<T = unknown>(value: unknown, encrypter: FieldEncrypter): Promise<T> {
  applicationOf(encrypter, 'decryptJobValue');
  return (await new ParcelCodec(encrypter, LABEL, undefined).unpack(value)) as T;
}

/** Stands between the jobs of one queue or processor, which hold clear values, and Redis, which holds parcels. */
export class Jobs {
  readonly parcels: ParcelCodec;
  readonly lane: MessageLane;

  constructor(encrypter: FieldEncrypter, user: string, types?: readonly Class[]) {
    this.lane = new MessageLane(applicationOf(encrypter, user));
    this.parcels = new ParcelCodec(encrypter, LABEL, types);
  }

  /** Packs the values and has them stored, in the order of the calls though their keys may come in another. */
  async store<T>(
    values: readonly unknown[],
    write: (stored: unknown[]) => T | Promise<T>,
    isPersonal = false,
  ): Promise<T> {
    return this.lane.pass({
      count: values.length,
      convert: () => Promise.all(values.map((value) => this.parcels.pack(value, isPersonal))),
      handOver: write,
      onFailure: () => undefined,
    });
  }

  /** Gives a new job the data that its caller passed. */
  added(job: Job, data: unknown): Job {
    job.data = data;
    this.adopt(job);
    return job;
  }

  /** Decrypts a job that was read from Redis. */
  async open(
    job: Job,
    unpack = (stored: unknown): Promise<unknown> => this.parcels.unpack(stored),
  ): Promise<void> {
    const stored = [job.data, job.progress, job.returnvalue];
    [job.data, job.progress, job.returnvalue] = await Promise.all(stored.map(unpack));
    this.adopt(job);
  }

  openIfSound(job: Job): Promise<void> {
    return this.open(job, (stored) => this.unpackIfSound(stored));
  }

  /** For lists and dashboards, which must still show a job that cannot be decrypted. Only an outage throws. */
  async unpackIfSound(stored: unknown): Promise<unknown> {
    try {
      return await this.parcels.unpack(stored);
    } catch (error) {
      if (error instanceof KeyStoreUnavailableException) throw error;
      return stored;
    }
  }

  /** Makes the job's methods encrypt what they store, and decrypt what they read. */
  private adopt(job: Job): void {
    if (adopted.has(job)) return;
    adopted.add(job);
    const { parcels } = this;
    this.encryptIn(job, 'updateData', 'data');
    this.encryptIn(job, 'updateProgress', 'progress');
    replaceMethod(job, 'moveToCompleted', async (complete, result: unknown, ...rest: unknown[]) => {
      parcels.requireNoPlainCopy(result, parcels.personalTextsIn(job.data));
      const next = await this.store([result], ([stored]) => complete(stored, ...rest));
      // The job is complete whatever happens now, and a failure here would make the worker fail it.
      job.returnvalue = await parcels.unpack(job.returnvalue).catch(() => job.returnvalue);
      return next;
    });
    replaceMethod(job, 'moveToFailed', (fail, error: unknown, ...rest: unknown[]) =>
      fail(scrubbedError(error, parcels.personalTextsIn(job.data)), ...rest),
    );
    replaceMethod(job, 'log', (log, row: unknown) =>
      log(typeof row === 'string' ? scrub(row, parcels.personalTextsIn(job.data)) : row),
    );
    replaceMethod(job, 'waitUntilFinished', async (wait, ...args: unknown[]) =>
      parcels.unpack(await wait(...args)),
    );
    replaceMethod(job, 'getChildrenValues', async (get) => this.unpackEach(await get()));
    replaceMethod(job, 'getDependencies', async (get, options: unknown) => {
      const dependencies = (await get(options)) as Properties;
      if (dependencies.processed) dependencies.processed = await this.unpackEach(dependencies.processed);
      return dependencies;
    });
  }

  private encryptIn(job: Job, method: string, property: 'data' | 'progress'): void {
    replaceMethod(job, method, async (update, value: unknown) => {
      this.parcels.requireNoPlainCopy(value, this.parcels.personalTextsIn(job.data));
      // Then { ...job.data, step } has lost its class, and would be stored clear.
      const wasPersonal = this.parcels.personalTextsIn(job[property]).length > 0;
      const write = ([stored]: unknown[]): Promise<unknown> => {
        const writing = update(stored);
        job[property] = value;
        return writing;
      };
      return this.store([value], write, wasPersonal);
    });
  }

  private async unpackEach(results: unknown): Promise<unknown> {
    const unpacked = Object.entries(results ?? {}).map(async ([key, stored]) => [
      key,
      await this.parcels.unpack(stored),
    ]);
    return results && Object.fromEntries((await Promise.all(unpacked)) as [string, unknown][]);
  }
}
