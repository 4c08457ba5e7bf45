import { isDate } from 'node:util/types';
import { type Class, isObject, typeNameOf } from '../../support/values';
import { DataException, ErrorCode } from '../exceptions';
import { exposedNameOf } from './class-transformer';

/** How long a value is kept. Once that time is over, a sweep destroys its key. */
export interface RetentionOptions {
  /** The period, counted in UTC. */
  keep: { years?: number; months?: number; days?: number };
  /** The date property of the same class at which the period starts. Default: the time of writing. */
  from?: string;
  /** Keeps the value, restricted, until its end even if its subject is erased. Default `false`. */
  overridesErasure?: boolean;
  /** What the end is rounded up to. A subject has one key for each end. Default `'month'`. */
  precision?: 'day' | 'month' | 'year';
}

/** The option, checked and with its defaults. */
export interface Retention {
  readonly keep: Required<RetentionOptions['keep']>;
  readonly from?: string;
  /** What `@Expose` calls that property. */
  readonly exposedFrom?: string;
  readonly overridesErasure: boolean;
  readonly precision: NonNullable<RetentionOptions['precision']>;
}

const OPTIONS = ['keep', 'from', 'overridesErasure', 'precision'];
const LONGEST_KEEP = { years: 1000, months: 12_000, days: 365_000 };
const DAY_MS = 24 * 60 * 60 * 1000;
const ISO_DATE = /^\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?$/;
const LAST_YEAR = 9999;

export function retentionOf(owner: Class, options: RetentionOptions): Retention {
  const { keep, from, overridesErasure, precision } = options;
  const { years = 0, months = 0, days = 0 } = keep;
  return {
    keep: { years, months, days },
    from,
    exposedFrom: from && exposedNameOf(owner, from),
    overridesErasure: overridesErasure ?? false,
    precision: precision ?? 'month',
  };
}

/** What is wrong with the option by itself, if anything. */
export function retentionOptionProblem(option: unknown): string | undefined {
  if (!isObject(option)) return 'retention must be an object, such as { keep: { years: 10 } }.';
  const unknown = Object.keys(option).find((name) => !OPTIONS.includes(name));
  if (unknown) return `retention has no option "${unknown}". Its options are ${OPTIONS.join(', ')}.`;
  const { keep, from, overridesErasure, precision } = option as Partial<RetentionOptions>;
  if (from !== undefined && (typeof from !== 'string' || from === ''))
    return 'retention.from must be the name of a date property.';
  if (![undefined, true, false].includes(overridesErasure))
    return 'retention.overridesErasure must be true or false.';
  if (![undefined, 'day', 'month', 'year'].includes(precision))
    return `retention.precision must be 'day', 'month' or 'year'.`;
  return keepProblem(keep);
}

function keepProblem(keep: unknown): string | undefined {
  const parts = Object.entries<unknown>({ ...(isObject(keep) && keep) }).filter(([, n]) => n !== undefined);
  for (const [unit, count] of parts) {
    if (!Object.hasOwn(LONGEST_KEEP, unit))
      return `retention.keep has no option "${unit}". Its options are years, months and days.`;
    const most = LONGEST_KEEP[unit as keyof typeof LONGEST_KEEP];
    if (typeof count !== 'number' || !Number.isInteger(count) || count < 0 || count > most)
      return `retention.keep.${unit} must be a whole number from 0 to ${most}.`;
  }
  return parts.some(([, count]) => count !== 0)
    ? undefined
    : 'retention.keep must give a period of at least one day, such as { years: 10 }.';
}

/** The time that a date or an ISO 8601 string stands for. A number is none, since it may be seconds or milliseconds. */
export function timeOf(date: unknown): number | undefined {
  const time = isDate(date)
    ? date.getTime()
    : typeof date === 'string' && ISO_DATE.test(date)
      ? Date.parse(date)
      : NaN;
  return Number.isNaN(time) ? undefined : time;
}

/** When the retention of a value ends, in milliseconds. It is always midnight in UTC. */
export function endOf({ keep, from, precision }: Retention, start: unknown, label: string): number {
  const time = timeOf(start);
  const end = time === undefined ? NaN : roundedUp(after(new Date(time), keep), precision);
  // An end that is long past is due at once, whichever day it was.
  if (new Date(end).getUTCFullYear() <= LAST_YEAR) return Math.max(end, DAY_MS);
  const what = time === undefined ? `is no date (it is ${typeNameOf(start)})` : 'is too far in the future';
  throw new DataException(
    ErrorCode.InvalidRetentionDate,
    `${label} is kept for a period from ${from}, which ${what}. Set ${from} to a Date or an ISO 8601 string.`,
  );
}

/** A month that is too short for the day ends on its last day. */
function after(start: Date, { years, months, days }: Retention['keep']): Date {
  const end = new Date(start);
  end.setUTCFullYear(start.getUTCFullYear() + years, start.getUTCMonth() + months);
  if (end.getUTCDate() !== start.getUTCDate()) end.setUTCDate(0);
  return new Date(end.getTime() + days * DAY_MS);
}

function roundedUp(date: Date, precision: Retention['precision']): number {
  const midnight = new Date(Math.ceil(date.getTime() / DAY_MS) * DAY_MS);
  if (precision !== 'day' && midnight.getUTCDate() > 1) midnight.setUTCMonth(midnight.getUTCMonth() + 1, 1);
  if (precision === 'year' && midnight.getUTCMonth() > 0) midnight.setUTCMonth(12, 1);
  return midnight.getTime();
}
