import { isClear, personalValuesIn } from '../objects/clear-values';
import { Walk } from '../objects/walk/walk';
import type { RecordCodec } from './record-codec';
import type { RecordField } from './record-store';
import { StagedCell } from './staged-cell';

/** Anything shorter turns up in an id by chance. */
const SHORTEST_TELLING = 6;

/** A value is encrypted in the shape in which it will be read back, so that both directions find the same fields. */
export function asStoredJson({ schema, groups }: RecordCodec, field: RecordField, value: unknown): unknown {
  const json: unknown = JSON.parse(JSON.stringify(value) ?? 'null');
  const countIn = (candidate: unknown): number =>
    new StagedCell(field, undefined, candidate)
      .addTo(new Walk(schema, { purpose: 'replace', groups, search: true }))
      .finishNow().values.length;
  return countIn(json) >= countIn(value) ? json : undefined;
}

/** `stored` is what a transformer made of `given`. It may have left the personal values out, as one that stores an id does. */
export function clearFieldIn(
  { schema, groups }: RecordCodec,
  stored: unknown,
  given: object,
): string | undefined {
  if (typeof stored !== 'string') return personalValuesIn(schema, stored, groups).find(isClear)?.rule.label;
  const isQuoted = (value: unknown): boolean =>
    typeof value === 'string' &&
    value !== '' &&
    (stored.includes(JSON.stringify(value)) ||
      stored === value ||
      (value.length >= SHORTEST_TELLING && stored.includes(value)));
  return personalValuesIn(schema, given, groups).find((found) => isClear(found) && isQuoted(found.value))
    ?.rule.label;
}
