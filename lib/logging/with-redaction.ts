import { invalidOption, redactIfNeeded } from '../core/spi';
import { coverNestjsPino } from './nestjs-pino';
import { coverChildLoggers, isRedacting, redactingOnChild, redactingSerializers } from './pino-children';

type Call = (this: unknown, ...args: unknown[]) => unknown;
type LogMethodHook = (this: object, args: unknown[], method: Call, level: number) => unknown;

/** The options of pino and pino-http through which values reach a line. */
interface PinoOptions {
  hooks?: { logMethod?: LogMethodHook };
  serializers?: Record<string, Call>;
  mixin?: Call;
  base?: object | null;
  onChild?: Call;
  logger?: object;
}

/** Options for pino, pino-http or nestjs-pino with which a logger and its children redact personal fields. */
export function withRedaction<Options extends object = Record<never, never>>(options?: Options): Options {
  const { hooks, serializers, mixin, base, onChild, logger } = (options ?? {}) as PinoOptions;
  if (logger && !isRedacting(logger))
    throw invalidOption(
      'The option logger takes the place of the others. Make that logger with withRedaction().',
    );
  coverChildLoggers();
  coverNestjsPino();
  const redacting: PinoOptions = {
    hooks: { ...hooks, logMethod: redactingHook(hooks?.logMethod) },
    onChild: redactingOnChild(onChild),
  };
  if (serializers) redacting.serializers = redactingSerializers(serializers);
  if (base) redacting.base = redactIfNeeded(base);
  if (mixin) redacting.mixin = (...args): unknown => redactIfNeeded(mixin(...args));
  return { ...options, ...redacting } as Options;
}

function redactingHook(next: LogMethodHook | undefined): LogMethodHook {
  return function (args, method, level) {
    const redacted = redactIfNeeded(args);
    if (!next) return method.apply(this, redacted);
    // The user's hook may add values of its own.
    const write: Call = function (...written) {
      return method.apply(this, redactIfNeeded(written));
    };
    return next.call(this, redacted, write, level);
  };
}
