import { InvalidArgumentError } from 'commander';

const ISO_MOMENT = /^(\d{4}-\d\d-\d\d)([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d))?$/;
const MS_OF_UNIT = { d: 86_400_000, h: 3_600_000 };

/** Only forms that mean the same on every machine: 01/02/2030 and a time with no zone do not. */
export function parseMoment(text: string): Date {
  const day = ISO_MOMENT.exec(text)?.[1];
  const moment = new Date(text.replace(' ', 'T'));
  // Date takes 30 February for a day in March.
  if (day && !Number.isNaN(moment.getTime()) && new Date(day).toISOString().startsWith(day)) return moment;
  throw new InvalidArgumentError(
    'Write a date as 2030-01-31, which begins at midnight UTC, or a time with its zone as 2030-01-31T18:00+01:00.',
  );
}

/** The moment that is this far from now. */
export function parseDelay(text: string): Date {
  const [, amount, unit] = /^(\d{1,5}) ?(d|h)(?:(?<=d)ays?|(?<=h)ours?)?$/.exec(text) ?? [];
  if (!unit) throw new InvalidArgumentError('Write days as 30d, or hours as 12h.');
  return new Date(Date.now() + Number(amount) * MS_OF_UNIT[unit as keyof typeof MS_OF_UNIT]);
}
