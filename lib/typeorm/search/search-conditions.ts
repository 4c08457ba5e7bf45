import type { Collation, SearchCondition } from '../../core/spi';
import { refused } from '../errors';
import { arrayProblemOf, type Comparison } from '../query/column-uses';
import type { Operand } from '../query/syntax/predicates';
import type { Row } from '../seam/internals';
import { isMysql, isSqlite } from '../sql';

type Text = string | null;

/** What a comparison asks, without its own negation, once its parameters are put in. */
export function searchConditionOf(
  comparison: Comparison,
  parameters: Row,
  collation: Collation,
): SearchCondition {
  const { operator, fold, field } = comparison;
  const { label, column } = field.target;
  const problem = arrayProblemOf(comparison, parameters);
  if (problem) throw refused(label, problem);
  const { connection } = column.entityMetadata;
  const isOnMysql = isMysql(connection);
  const textsOf = (operand: Operand): Text[] => {
    if (operand.kind === 'literal') return [operand.value];
    if (operand.kind === 'fold')
      return textsOf(operand.of).map(
        (text) => text && (collation.ofParameters ?? collation)[operand.fold](text),
      );
    if (operand.kind === 'concatenation') {
      const parts = operand.parts.flatMap(textsOf);
      return [parts.includes(null) && !operand.skipsNull ? null : parts.join('')];
    }
    const isGiven = operand.kind === 'parameter' && Object.hasOwn(parameters, operand.name);
    if (!isGiven) throw refused(label, 'is compared with a parameter that has no value. Set it.');
    const value = parameters[operand.name];
    // MySQL's driver turns an array into a list by itself.
    const takesArray = operand.isList || operator === 'any' || (operator === 'in' && isOnMysql);
    return (Array.isArray(value) && takesArray ? (value as unknown[]) : [value]).map((item) => {
      if (item == null || typeof item === 'string') return item ?? null;
      // MySQL would compare as numbers, and the others compare as text.
      if (Number.isSafeInteger(item) && !isOnMysql && !fold) return (item as number).toString();
      throw refused(label, 'can be compared only with strings.');
    });
  };
  const operands = comparison.operands.flatMap(textsOf);
  if (operator === 'same')
    throw refused(
      label,
      'cannot be searched with a comparison that takes NULL for a value. Use = and IS NULL.',
    );
  if (operator === '=' || operator === 'in' || operator === 'any') return { operator: 'in', fold, operands };
  if (operator !== 'like' && operator !== 'ilike') return { operator, fold, operands };

  const [pattern, escape] = [operands[0], operands.at(1)];
  if (escape === null || [...(escape ?? '')].length > 1)
    throw refused(label, 'is searched with an ESCAPE that is not one character.');
  // MariaDB goes on escaping with a backslash, also under the driver type 'mysql', and SQLite fails.
  if (escape === '' && connection.options.type !== 'postgres')
    throw refused(
      label,
      "is searched with an empty ESCAPE, which works only on PostgreSQL. Name a character, such as '!'.",
    );
  if (isSqlite(connection) && pattern?.includes('\0'))
    throw refused(
      label,
      'is searched with a pattern that has a NUL character, where SQLite stops reading. Remove it.',
    );
  return { operator, fold, operands: [pattern], escape };
}

export function parameterNamesIn(operand: Operand): string[] {
  if (operand.kind === 'fold') return parameterNamesIn(operand.of);
  if (operand.kind === 'concatenation') return operand.parts.flatMap(parameterNamesIn);
  return operand.kind === 'parameter' ? [operand.name] : [];
}
