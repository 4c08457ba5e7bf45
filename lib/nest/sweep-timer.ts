import { Logger, type OnApplicationBootstrap } from '@nestjs/common';
import { GdprException, type KeyService } from '../core';
import { invalidOption, rejectUnknownOptions, wholeNumber } from '../core/spi';
import { isObject, typeNameOf } from '../support/values';
import type { GdprModuleOptions } from './gdpr-options';

const DEFAULT_PERIOD_MS = 60_000;
/** Node runs a timer with a longer period every millisecond. */
const LONGEST_PERIOD_MS = 2 ** 31 - 1;

/** Sweeps from the application's start to its end, once the key store has something that can become due. */
export class SweepTimer implements OnApplicationBootstrap {
  private readonly logger = new Logger('GdprModule');
  private readonly periodMs?: number;
  private readonly ending = new AbortController();
  private timer?: NodeJS.Timeout;
  private sweeping?: Promise<void>;

  constructor(
    private readonly keys: KeyService,
    option: GdprModuleOptions['sweep'] = {},
  ) {
    if (option === false) return;
    if (!isObject(option)) throw invalidOption('The option sweep must be false or { everyMs }.');
    rejectUnknownOptions('sweep', option, ['everyMs']);
    this.periodMs = Math.min(
      wholeNumber('sweep.everyMs', option.everyMs, DEFAULT_PERIOD_MS),
      LONGEST_PERIOD_MS,
    );
  }

  async onApplicationBootstrap(): Promise<void> {
    await this.keys.registerListeners();
    if (this.periodMs === undefined) return;
    this.timer = setInterval(() => {
      this.sweeping ??= this.sweep().finally(() => (this.sweeping = undefined));
    }, this.periodMs).unref();
  }

  /** Waits for the page that is being swept, so that its listeners and tables are still there. */
  async stop(): Promise<void> {
    clearInterval(this.timer);
    this.ending.abort();
    await this.sweeping;
  }

  private async sweep(): Promise<void> {
    try {
      await this.keys.sweepIfInUse(this.ending.signal);
    } catch (error) {
      const reason = error instanceof GdprException ? error.message : typeNameOf(error);
      this.logger.error(`A sweep failed, and will be tried again (${reason}).`);
    }
  }
}
