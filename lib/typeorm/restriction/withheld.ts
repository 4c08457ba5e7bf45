import type { Comparison } from '../query/column-uses';
import type { Translation } from '../query/translation';

/** A parameter that no SQL names. It has the `Withheld` rows of a statement. */
export const WITHHELD = 'gdpr_withheld';

/** For each column with restricted values, by label: gives SQL that is true for their rows, and never NULL. */
export type Withheld = Map<string, (qualifier: string, bind: (value: unknown) => string) => string>;

/** Makes a comparison NULL for the rows whose value is restricted, so that neither it nor its negation matches them. */
export function withoutWithheld(sql: string, { field }: Comparison, translation: Translation): string {
  const withheld = translation.parameters[WITHHELD];
  const rows = withheld instanceof Map ? (withheld as Withheld).get(field.target.label) : undefined;
  if (!rows || !field.origin) return sql;
  const isWithheld = rows(field.origin.table.qualifier, (value) => translation.bind(value));
  // CASE would say the same, and keep the database from using the index.
  return `((${sql} AND NOT ${isWithheld}) OR (${isWithheld} AND NULL))`;
}
