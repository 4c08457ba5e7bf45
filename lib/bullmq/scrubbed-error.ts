import { scrub } from '../support/scrub';

/** BullMQ stores an error's message and stack. They are changed in place, so that listeners get the same error. */
export function scrubbedError(error: unknown, personalTexts: readonly string[]): unknown {
  if (!(error instanceof Error)) return error;
  let result = error;
  for (const key of ['stack', 'message'] as const) {
    const text = error[key];
    const value = typeof text === 'string' ? scrub(text, personalTexts) : text;
    const descriptor = { value, writable: true, configurable: true };
    // A frozen error gets a stand-in that inherits all else from it.
    if (value !== text && !Reflect.defineProperty(result, key, descriptor))
      result = Object.create(result, { [key]: descriptor }) as Error;
  }
  return result;
}
