import { type FieldEncrypter, KeyStoreUnavailableException } from '../core';
import { invalidOption, rejectUnknownOptions, wholeNumber } from '../core/spi';
import { isMarkedProtected, markProtected } from '../support/protection-marks';
import { retry } from '../support/retry';
import type { Class } from '../support/values';
import { type Job, Jobs } from './jobs';
import { scrubbedError } from './scrubbed-error';

/** Options of {@link protectProcessor}. */
export interface ProtectProcessorOptions {
  /** The decorated classes that a job's data may name, besides those inside them. Default: all that are loaded. */
  types?: readonly Class[];
  /** How long a job waits after it met a key store outage. Default 1,000. */
  retryDelayMs?: number;
}

interface ActiveJob extends Job {
  token?: string;
  moveToDelayed(timestamp: number, token?: string): Promise<void>;
}

type Run = (job: ActiveJob, ...rest: unknown[]) => unknown;

/** The work is done by then, so it is better to wait for the store a while than to do it again. */
const DELAYS_FOR_A_RESULT = 10;
const WARNING_INTERVAL_MS = 60_000;

/**
 * A processor that gets clear instances, and whose results, progress and updated data are encrypted. A job that meets
 * a key store outage is put back, and uses up none of its attempts.
 */
export function protectProcessor<Processor extends (job: never, ...rest: never[]) => unknown>(
  processor: Processor,
  encrypter: FieldEncrypter,
  options: ProtectProcessorOptions = {},
): (...args: Parameters<Processor>) => Promise<Awaited<ReturnType<Processor>>> {
  rejectUnknownOptions('protectProcessor', options, ['types', 'retryDelayMs']);
  const processing = new Processing(
    new Jobs(encrypter, 'protectProcessor', options.types),
    wholeNumber('retryDelayMs', options.retryDelayMs, 1000),
  );
  if (typeof processor !== 'function')
    throw invalidOption(
      'protectProcessor needs a function. Protect a sandboxed processor inside its own file.',
    );
  const run = processor as unknown as Run;
  if (isMarkedProtected(run)) return run as never;
  const protectedRun: Run = (job, ...rest) => processing.process(run, job, rest);
  // BullMQ makes an abort signal only for a processor with three parameters.
  Object.defineProperty(protectedRun, 'length', { value: processor.length });
  return markProtected(protectedRun) as never;
}

class Processing {
  private warnedAt = -Infinity;

  constructor(
    private readonly jobs: Jobs,
    private readonly retryDelayMs: number,
  ) {}

  async process(run: Run, job: ActiveJob, rest: unknown[]): Promise<unknown> {
    const { jobs, retryDelayMs } = this;
    let personalTexts: string[] = [];
    try {
      jobs.parcels.requireListed(job.data);
      await jobs.open(job);
      personalTexts = jobs.parcels.personalTextsIn(job.data);
      const result = await run(job, ...rest);
      jobs.parcels.requireNoPlainCopy(result, personalTexts);
      return await retry(() => jobs.store([result], ([stored]) => stored), {
        forMs: DELAYS_FOR_A_RESULT * retryDelayMs,
        firstPauseMs: retryDelayMs / 10,
        longestPauseMs: retryDelayMs,
        retriesError: isOutage,
      });
    } catch (error) {
      if (!isOutage(error)) throw scrubbedError(error, personalTexts);
      this.warn(error);
      await job.moveToDelayed(Date.now() + retryDelayMs, (rest[0] as string | undefined) ?? job.token);
      // BullMQ knows this error by its name, and then leaves the job where it is.
      throw Object.assign(new Error('bullmq:movedToDelayed'), { name: 'DelayedError' });
    }
  }

  /** A worker tells nobody of a job that was put back. */
  private warn({ message }: Error): void {
    if (Date.now() - this.warnedAt < WARNING_INTERVAL_MS) return;
    this.warnedAt = Date.now();
    process.emitWarning(`Jobs are put back until the key store answers. ${message}`, 'GdprWarning');
  }
}

function isOutage(error: unknown): error is KeyStoreUnavailableException {
  return error instanceof KeyStoreUnavailableException;
}
