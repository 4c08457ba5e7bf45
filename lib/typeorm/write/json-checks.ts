import { clearFieldsIn, isClear, personalValuesIn } from '../../core/objects/clear-values';
import { leadsToDecorated } from '../../core/objects/walk/copy';
import { Walk } from '../../core/objects/walk/walk';
import { TEMP } from '../../core/schema/schema';
import type { Groups } from '../../core/schema/subjects';
import { isObject } from '../../support/values';
import { refused } from '../errors';
import { Cell } from '../model/cell';
import type { ProtectedColumn } from '../model/protected-entity';
import { transformTo } from '../seam/boxed-values';
import type { Column, Row } from '../seam/internals';

/** Anything shorter turns up in an id by chance. */
const SHORTEST_TELLING = 6;

/** The value as it will be read back. It is encrypted in that shape, so that both directions find the same fields. */
export function asStoredJson(target: ProtectedColumn, value: unknown, groups: Groups): unknown {
  const json: unknown = JSON.parse(JSON.stringify(value) ?? 'null');
  const countIn = (candidate: unknown): number =>
    Cell.ofClear(target, undefined, candidate)
      .addTo(new Walk(TEMP, { purpose: 'replace', groups, search: true }))
      .finishNow().values.length;
  if (countIn(json) >= countIn(value)) return json;
  throw refused(
    target.label,
    'holds personal data that could not be found again in its JSON, which keeps no classes, maps or sets. Lead to ' +
      'each nested object with @DeepPersonalData and @Type, with a discriminator for subclasses.',
  );
}

/** A decorated object in an undecorated JSON or transformed column, such as an event in an outbox, must already be encrypted. */
export function checkPlainJsonColumns(
  columns: readonly Column[],
  valueSets: readonly Row[],
  groups: Groups,
): void {
  for (const column of columns) {
    for (const valueSet of valueSets) {
      const given: unknown = column.getEntityValue(valueSet);
      if (!isObject(given) || !leadsToDecorated(TEMP, given)) continue;
      const stored = transformTo(column, given);
      const field =
        typeof stored === 'string'
          ? clearFieldInText(stored, given, groups)
          : clearFieldsIn(TEMP, stored, groups).at(0);
      if (field === undefined) continue;
      throw refused(
        `${column.entityMetadata.name}.${column.propertyPath}`,
        `would store ${field} unencrypted. Use a JSON column with @DeepPersonalData(), or encrypt the value first.`,
      );
    }
  }
}

/** A transformer may have left the personal values out, as one that stores an id does. */
function clearFieldInText(text: string, given: object, groups: Groups): string | undefined {
  const isQuoted = (value: unknown): boolean =>
    typeof value === 'string' &&
    value !== '' &&
    (text.includes(JSON.stringify(value)) ||
      text === value ||
      (value.length >= SHORTEST_TELLING && text.includes(value)));
  return personalValuesIn(TEMP, given, groups).find((found) => isClear(found) && isQuoted(found.value))?.rule
    .label;
}
