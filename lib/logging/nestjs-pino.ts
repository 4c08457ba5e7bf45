import { redactIfNeeded } from '../core/spi';
import { undefinedIfMissing } from '../support/missing-module';
import { processWide } from '../support/process-wide';

type Methods = Record<string, ((...args: unknown[]) => unknown) | undefined>;

const LEVELS = ['trace', 'verbose', 'debug', 'info', 'log', 'warn', 'error', 'fatal'];
const covered = processWide('nestjs-pino', () => new WeakSet<object>());

/** nestjs-pino spreads a logged instance into a plain object before pino sees it, so it must be redacted before that. */
export function coverNestjsPino(): void {
  let loggers: Record<'Logger' | 'PinoLogger', { prototype: Methods }>;
  try {
    loggers = require('nestjs-pino') as typeof loggers;
  } catch (error) {
    return undefinedIfMissing('nestjs-pino', error);
  }
  for (const { prototype } of [loggers.Logger, loggers.PinoLogger]) {
    if (covered.has(prototype)) continue;
    covered.add(prototype);
    for (const level of LEVELS) {
      const write = prototype[level];
      if (!write) continue;
      prototype[level] = function (...args): unknown {
        if (args.length > 0) args[0] = redactIfNeeded(args[0]);
        return write.apply(this, args);
      };
    }
  }
}
