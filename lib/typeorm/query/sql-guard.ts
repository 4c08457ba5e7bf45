import { isObject } from '../../core/objects';
import { refused } from '../errors';
import type { ProtectedColumn } from '../model/protected-entity';
import type { Protection } from '../protection';
import { aliasesOf, type Builder } from '../seam/internals';

const STRING_LITERAL = /'(?:[^']|'')*'/g;
/** A name, qualified or not, that is neither a parameter nor a function. */
const NAME = /(?<![\p{L}\p{N}_$.:])[\p{L}_$][\p{L}\p{N}_$]*(?:\.[\p{L}\p{N}_$]+)*(?![\p{L}\p{N}_$.(])/gu;
const HARMLESS_AFTER = /^\s+(IS\s+(NOT\s+)?NULL|AS\s)/i;
const HARMLESS_BEFORE = /(COUNT\(|\sAS|\sFROM|\sJOIN)\s*$/i;

/** Refuses SQL fragments that compare, sort or group by ciphertext, which would give a wrong answer without a word. */
export function checkFragments(protection: Protection, builder: Builder): void {
  const encrypted = new Map<string, ProtectedColumn>();
  const groupedByKey = new Set<ProtectedColumn>();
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
  } = builder.expressionMap;
  for (const [alias, metadata] of aliasesOf(builder)) {
    for (const target of protection.entityOf(metadata)?.columns ?? []) {
      for (const name of [target.column.propertyPath, target.column.databaseName]) {
        encrypted.set(name.toLowerCase(), target).set(`${alias}.${name}`.toLowerCase(), target);
      }
      if (metadata.primaryColumns.every(({ propertyPath }) => groupBys.includes(`${alias}.${propertyPath}`)))
        groupedByKey.add(target);
    }
  }
  if (encrypted.size === 0) return;

  const refuseIn = (fragments: readonly string[], problem: string, exempt?: Set<ProtectedColumn>): void => {
    const target = fragments
      .flatMap((fragment) => mentionsIn(fragment, encrypted))
      .find((found) => !exempt?.has(found));
    if (target) throw refused(target.label, `is encrypted, so ${problem}`);
  };
  const selectionNamed = (name: string): string =>
    selects.find(({ aliasName }) => aliasName === unquoted(name))?.selection ?? name;
  const orderBys =
    queryType === 'select' ? builder.expressionMap.allOrderBys : builder.expressionMap.orderBys;
  const isWholeSelection = (selection: string): boolean => /^[\p{L}\p{N}_$.]+$/u.test(unquoted(selection));
  const computed = selects
    .map(({ selection }) => selection)
    .filter((selection) => (selectDistinct && !queryEntity) || !isWholeSelection(selection));
  refuseIn(
    [...textIn(wheres), ...textIn(havings), ...joinAttributes.map(({ condition }) => condition ?? '')],
    'SQL cannot compare it. Add @BlindIndex() and pass the condition as an object, or filter in code.',
  );
  refuseIn(Object.keys(orderBys).map(selectionNamed), 'the database cannot sort by it. Sort in code.');
  refuseIn(
    [...groupBys, ...selectDistinctOn].map(selectionNamed),
    'equal values do not group together. Group by its blind index.',
    groupedByKey,
  );
  refuseIn(
    computed.flatMap((selection) =>
      selection.split(',').filter((part) => selectDistinct || !isWholeSelection(part.trim())),
    ),
    'SQL cannot compute with it. Do that in code.',
  );
}

function mentionsIn(fragment: string, encrypted: ReadonlyMap<string, ProtectedColumn>): ProtectedColumn[] {
  const text = unquoted(fragment.replace(STRING_LITERAL, "''"));
  return [...text.matchAll(NAME)].flatMap(({ 0: name, index }) => {
    const target = encrypted.get(name.toLowerCase());
    if (!target) return [];
    const isHarmless =
      HARMLESS_AFTER.test(text.slice(index + name.length)) ||
      HARMLESS_BEFORE.test(text.slice(Math.max(0, index - 12), index));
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
