import { isObject } from '../../support/values';
import type { PersonalColumns } from '../model/protected-entity';
import { aliasesOf, type Builder } from '../seam/internals';

type Labelled = { readonly label: string };

const STRING_LITERAL = /'(?:[^']|'')*'/g;
/** A name, qualified or not, that is neither a parameter nor a function. */
const NAME = /(?<![\p{L}\p{N}_$.:])[\p{L}_$][\p{L}\p{N}_$]*(?:\.[\p{L}\p{N}_$]+)*(?![\p{L}\p{N}_$.(])/gu;
const NULL_TEST = /^\s+IS\s+(NOT\s+)?NULL/i;
const COUNTED = /COUNT\(\s*$/i;
const RENAMED = /^\s+AS\s/i;
const CAST = /CAST\s*\(\s*$/i;
/** What follows these is an alias or a table, which may be named like a column. */
const NAMING = /(\sAS|(?<!DISTINCT)\sFROM|\sJOIN)\s*$/i;

/** Refuses SQL fragments that compare, sort or group by ciphertext, which would give a wrong answer without a word. */
export function checkFragments(personal: PersonalColumns, builder: Builder): void {
  const encrypted = new Map<string, Labelled>();
  const groupedByKey = new Set<Labelled>();
  const selectedWithKey = new Set<Labelled>();
  const {
    wheres,
    havings,
    joinAttributes,
    groupBys,
    selects,
    selectDistinctOn,
    selectDistinct,
    queryType,
    queryEntity,
    valuesSet,
  } = builder.expressionMap;
  const grouped = groupBys.map(unquoted);
  const selected = selects.map(({ selection }) => unquoted(selection));
  for (const [alias, metadata] of aliasesOf(builder)) {
    const hasKey = (names: readonly string[]): boolean =>
      metadata.primaryColumns.every(({ propertyPath }) => names.includes(`${alias}.${propertyPath}`));
    const [isGroupedByKey, isSelectedWithKey] = [hasKey(grouped), hasKey(selected)];
    for (const target of personal.columnsOf(metadata)) {
      for (const name of [target.column.propertyPath, target.column.databaseName]) {
        for (const lead of ['', `${alias}.`, `${alias}_`, `${metadata.tableName}.`])
          encrypted.set((lead + name).toLowerCase(), target);
      }
      if (isGroupedByKey) groupedByKey.add(target);
      if (isSelectedWithKey) selectedWithKey.add(target);
    }
  }
  if (encrypted.size === 0) return;

  const refuseIn = (fragments: readonly string[], problem: string, exempt?: Set<Labelled>): void => {
    const target = fragments
      .flatMap((fragment) => mentionsIn(fragment, encrypted))
      .find((found) => !exempt?.has(found));
    if (target) throw personal.refusal(target.label, `is encrypted, so ${problem}`);
  };
  const selectionNamed = (name: string): string =>
    selects.find(({ aliasName }) => aliasName === unquoted(name))?.selection ?? name;
  const orderBys =
    queryType === 'select' ? builder.expressionMap.allOrderBys : builder.expressionMap.orderBys;
  const isWholeSelection = (selection: string): boolean => /^[\p{L}\p{N}_$.]+$/u.test(unquoted(selection));
  refuseIn(
    [...textIn(wheres), ...textIn(havings), ...joinAttributes.map(({ condition }) => condition ?? '')],
    'SQL cannot compare it. Add @BlindIndex() and pass the condition as an object, or filter in code. If another ' +
      'column is meant, qualify its name.',
  );
  refuseIn(Object.keys(orderBys).map(selectionNamed), 'the database cannot sort by it. Sort in code.');
  refuseIn(
    [...groupBys, ...selectDistinctOn].map(selectionNamed),
    'equal values do not group together. Group by its blind index.',
    groupedByKey,
  );
  const selections = selects.flatMap(({ selection }) => selection.split(',').map((part) => part.trim()));
  const assigned = queryType === 'update' ? Object.values<unknown>(valuesSet ?? {}) : [];
  refuseIn(
    [
      ...selections.filter((selection) => !isWholeSelection(selection)),
      ...assigned.flatMap((value) => (typeof value === 'function' ? String((value as () => unknown)()) : [])),
    ],
    'SQL cannot compute with it. Do that in code.',
  );
  if (selectDistinct && !queryEntity)
    refuseIn(
      selections,
      'DISTINCT cannot see which values are equal. Select its blind index.',
      selectedWithKey,
    );
}

function mentionsIn(fragment: string, encrypted: ReadonlyMap<string, Labelled>): Labelled[] {
  const text = unquoted(fragment.replace(STRING_LITERAL, "''"));
  return [...text.matchAll(NAME)].flatMap(({ 0: name, index }) => {
    const target = encrypted.get(name.toLowerCase());
    if (!target) return [];
    const [before, after] = [text.slice(Math.max(0, index - 24), index), text.slice(index + name.length)];
    const isHarmless =
      NULL_TEST.test(after) ||
      COUNTED.test(before) ||
      (RENAMED.test(after) && !CAST.test(before)) ||
      (NAMING.test(before) && !name.includes('.'));
    return isHarmless ? [] : [target];
  });
}

function unquoted(sql: string): string {
  return sql.replace(/["`]/g, '');
}

/** The SQL text in a tree of conditions. */
function textIn(conditions: unknown): string[] {
  if (typeof conditions === 'string') return [conditions];
  if (Array.isArray(conditions)) return conditions.flatMap(textIn);
  if (!isObject(conditions)) return [];
  const { condition, parameters } = conditions as { condition?: unknown; parameters?: unknown };
  return textIn([condition, parameters]);
}
