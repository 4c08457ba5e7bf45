// pino turns a child's bindings into text before any of its hooks runs, so `child` and `setBindings` themselves must
// redact. They are on a prototype that all loggers share, and act only for those that were made with `withRedaction`.

import { redactIfNeeded } from '../core/spi';
import { undefinedIfMissing } from '../support/missing-module';
import { processWide } from '../support/process-wide';
import { REDACTED } from '../support/scrub';
import { isObject } from '../support/values';

type Call = (this: unknown, ...args: unknown[]) => unknown;

interface Logger {
  onChild?: object;
  child: (this: Logger, bindings: unknown, options?: { serializers?: Record<string, Call> }) => Logger;
  setBindings: (this: Logger, bindings: unknown) => void;
}

const ownHooks = processWide('pino-hooks', () => new WeakSet<object>());
const coveredPrototypes = processWide('pino-prototypes', () => new WeakSet<object>());

export function isRedacting({ onChild }: Pick<Logger, 'onChild'>): boolean {
  return onChild !== undefined && ownHooks.has(onChild);
}

/** A serializer may bring out what the logged object hid, such as a request's user. */
export function redactingSerializers(serializers: Record<string, Call>): Record<string, Call> {
  const redacting = { ...serializers };
  for (const [key, serialize] of Object.entries(serializers))
    if (typeof serialize === 'function')
      redacting[key] = (value): unknown => redactIfNeeded(serialize(value));
  return redacting;
}

export function coverChildLoggers(): void {
  let pino: (options: object, stream: object) => Logger;
  try {
    pino = require('pino') as typeof pino;
  } catch (error) {
    return undefinedIfMissing('pino', error);
  }
  cover(pino({}, { write: () => undefined }));
}

/** The option `onChild`. It marks a logger as one that redacts, and notices one from a second copy of pino. */
export function redactingOnChild(next: Call | undefined): Call {
  const onChild: Call = function (child) {
    if (cover(child as Logger)) hideBindings(child as Logger);
    return next?.call(this, child);
  };
  ownHooks.add(onChild);
  return onChild;
}

/** False if this logger's copy of pino was covered already. */
function cover(logger: Logger): boolean {
  let prototype = logger;
  while (!Object.hasOwn(prototype, 'isLevelEnabled')) prototype = Object.getPrototypeOf(prototype) as Logger;
  if (coveredPrototypes.has(prototype)) return false;
  coveredPrototypes.add(prototype);
  const { child, setBindings } = prototype;
  prototype.child = function (bindings, options): Logger {
    if (!isRedacting(this)) return child.call(this, bindings, options);
    const serializers = options?.serializers && redactingSerializers(options.serializers);
    return child.call(this, redactIfNeeded(bindings), serializers ? { ...options, serializers } : options);
  };
  prototype.setBindings = function (bindings): void {
    setBindings.call(this, isRedacting(this) ? redactIfNeeded(bindings) : bindings);
  };
  return true;
}

/** The first child of a second copy of pino has its bindings as text, where nothing tells the personal ones apart. */
function hideBindings(child: Logger): void {
  const parent: unknown = Object.getPrototypeOf(child);
  const text = Object.getOwnPropertySymbols(child).find(
    ({ description }) => description === 'pino.chindings',
  );
  if (!text || !isObject(parent)) return;
  const inherited = Reflect.get(parent, text) as string;
  const added = (Reflect.get(child, text) as string).slice(inherited.length + 1);
  const keys = Object.keys(JSON.parse(`{${added}}`) as object);
  Reflect.set(child, text, inherited);
  child.setBindings(Object.fromEntries(keys.map((key) => [key, REDACTED])));
}
