import type { TableSql } from '../sql';
import { type Column, copyOf, internalsOf, mainMetadataOf, type UpdateBuilder } from './internals';
import { markFor } from './own-sql';

/** A SELECT with the update's own conditions, order and limit. It gives the rows that the update would change. */
export function selectMatching(
  update: UpdateBuilder,
  { table }: TableSql,
  selections: string,
): [sql: string, parameters: unknown[]] {
  const clone = update.clone();
  clone.expressionMap.valuesSet = {};
  const select = `SELECT ${markFor(clone, selections)} FROM ${table}`;
  const createUpdateExpression = (): string => select + internalsOf(clone).createWhereExpression();
  return copyOf(clone, { createUpdateExpression }).getQueryAndParameters();
}

/** A node of TypeORM's tree of conditions. */
interface Clause {
  readonly type?: string;
  readonly operator?: string;
  readonly condition?: unknown;
  readonly parameters?: readonly unknown[];
}

const EQUALITY = /^\s*["`]?([\w.]+)["`]?\s*=\s*:([\w.]+)\s*$/;
/** Text like this could end, or stand as an alternative to, the conditions around it. */
const ALTERNATIVE = /\bx?or\b|\|\||--|\/\*|#/i;

/** The raw value that each column must equal for a row to meet the update's conditions, where they plainly say so. */
export function requiredValuesOf(update: UpdateBuilder): Map<Column, unknown> {
  const { wheres, parameters } = update.expressionMap;
  const columns = mainMetadataOf(update)?.columns ?? [];
  const required = new Map<Column, unknown>();
  const note = (name: unknown, parameter: string): void => {
    const column =
      columns.find(({ propertyPath }) => propertyPath === name) ??
      columns.find(({ databaseName }) => databaseName === name);
    if (column && parameters[parameter] != null) required.set(column, parameters[parameter]);
  };
  const isConjunction = (node: unknown): boolean => {
    if (Array.isArray(node)) {
      const clauses = node as Clause[];
      return clauses.every(
        ({ type, condition }, at) => (at === 0 || type === 'and') && isConjunction(condition),
      );
    }
    if (typeof node === 'string') {
      const equality = EQUALITY.exec(node);
      if (equality) note(equality[1], equality[2]);
      return !ALTERNATIVE.test(node);
    }
    const { operator, condition, parameters: operands = [] } = node as Clause;
    if (operator === 'brackets') return isConjunction(condition);
    const [name, operand] = operands;
    if ((operator === 'equal' || operator === 'in') && operands.length === 2 && typeof operand === 'string') {
      if (/^:\w+$/.test(operand)) note(name, operand.slice(1));
      else return !ALTERNATIVE.test(operand);
    }
    return true;
  };
  return isConjunction(wheres) ? required : new Map<Column, unknown>();
}
