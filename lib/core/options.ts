import { ConfigurationException, ErrorCode } from './exceptions';

export function invalidOption(message: string): ConfigurationException {
  return new ConfigurationException(ErrorCode.InvalidOption, message);
}

/** The option's value, or the first choice if it was left out. */
export function oneOf<const T>(name: string, value: T | undefined, choices: readonly T[]): T {
  if (value === undefined) return choices[0];
  if (choices.includes(value)) return value;
  throw invalidOption(`The option ${name} must be one of ${choices.map(String).join(', ')}.`);
}

export function wholeNumber(name: string, value: number | undefined, fallback: number, least = 1): number {
  if (value === undefined) return fallback;
  if (Number.isSafeInteger(value) && value >= least) return value;
  throw invalidOption(`The option ${name} must be a whole number of at least ${least}.`);
}

export function nonEmptyText(name: string, value: unknown): string {
  if (typeof value === 'string' && value !== '') return value;
  throw invalidOption(`The option ${name} must be a string that is not empty.`);
}

/** A lone string is refused because it would be read letter by letter. */
export function textList(name: string, value: Iterable<string> | undefined): string[] | undefined {
  if (value === undefined) return undefined;
  const items: unknown[] = Symbol.iterator in Object(value) && typeof value !== 'string' ? [...value] : [0];
  if (items.every((item) => typeof item === 'string')) return items;
  throw invalidOption(`The option ${name} must be a list of strings.`);
}

/** A misspelt option would otherwise be dropped without a word. */
export function rejectUnknownOptions(where: string, options: object, known: readonly string[]): void {
  const unknown = Object.keys(options).find((name) => !known.includes(name));
  if (unknown !== undefined) {
    throw invalidOption(`${where} has no option "${unknown}". Its options are ${known.join(', ')}.`);
  }
}
