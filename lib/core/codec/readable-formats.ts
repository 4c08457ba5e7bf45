import { DataException, ErrorCode } from '../exceptions';
import { invalidOption, textList } from '../options';
import { claimsDefaultFormat } from './formats/default-format';
import type { Stored } from './formats/payload';
import { describeCiphertext, type Format } from './formats/recognize';
import type { PersonalValue } from './personal-value';

const FORMATS: readonly Format[] = ['default', 'axon'];

/** The formats that the option `readFormats` leaves out. */
export function refusedFormatsOf(readFormats: Iterable<Format> | undefined, written: Format): Format[] {
  const allowed = textList('readFormats', readFormats) ?? FORMATS;
  if (!allowed.every((format) => FORMATS.includes(format as Format)))
    throw invalidOption(`The option readFormats may list only ${FORMATS.join(' and ')}.`);
  if (!allowed.includes(written))
    throw invalidOption(`The option readFormats must list '${written}', since that format is written.`);
  return FORMATS.filter((format) => !allowed.includes(format));
}

/** For a value that looks encrypted. Text that only starts like the Axon format is in no format. */
export function isInRefusedFormat({ value, rule }: PersonalValue, refused: readonly Format[]): boolean {
  if (refused.length === 0) return false;
  if (claimsDefaultFormat(value as Stored)) return refused.includes('default');
  return refused.includes('axon') && describeCiphertext(value, rule.storage !== undefined) !== undefined;
}

export function formatNotAllowed({ rule }: PersonalValue): DataException {
  return new DataException(
    ErrorCode.FormatNotAllowed,
    `${rule.label} is in a format that readFormats leaves out. If you wrote it, list that format and run the backfill.`,
  );
}
