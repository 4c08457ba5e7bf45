import type { DataSource, TableColumn } from 'typeorm';
import { constraintsOf, listOf } from './steps';
import type { TableChange } from './table-shape';

const TOKEN =
  /--[^\n]*|\/\*.*?\*\/|(?:'[^']*')+|(?:"[^"]*")+|(?:`[^`]*`)+|\[[^\]]*\]|[\p{L}\p{N}_$]+|\s+|./gsu;
const TABLE_CONSTRAINT = /^(CONSTRAINT|PRIMARY|UNIQUE|CHECK|FOREIGN)$/i;

/** The tokens of a column's or a constraint's definition. */
type Part = string[];

/**
 * What follows the name in the `CREATE TABLE` of the changed table. It edits the stored text, because TypeORM
 * does not read everything that a table may have, such as collations and unnamed checks.
 */
export function changedDefinition(stored: string, { metadata, columns, checks, to }: TableChange): string {
  const { connection: dataSource } = metadata;
  const { parts, ending } = partsOf(stored);
  const constraints = to.indexes.filter(({ isConstraint }) => isConstraint);
  const ownNames = to.columns.map(({ name }) => name);
  const columnTexts = parts
    .filter((part) => !isTableConstraint(part))
    .map((part) => {
      const own = to.columns.find(({ name }) => name === wordsOf(part)[0]);
      return own ? columnText(dataSource, own, part) : textOf(part);
    });
  const isReplaced = (part: Part): boolean => {
    const words = wordsOf(part);
    const [kind, ...rest] = /^CONSTRAINT$/i.test(words[0]) ? words.slice(2) : words;
    if (/^UNIQUE$/i.test(kind)) return rest.some((word) => ownNames.includes(word));
    return (
      /^CHECK$/i.test(kind) && [...checks.removed, ...checks.added].some(({ name }) => name === words[1])
    );
  };
  const name = (item: { name: string }): string => dataSource.driver.escape(item.name);
  const all = [
    ...columnTexts,
    ...columns.added.map((column) => columnText(dataSource, column, [])),
    ...parts.filter((part) => isTableConstraint(part) && !isReplaced(part)).map(textOf),
    ...constraints.map((index) => `CONSTRAINT ${name(index)} UNIQUE (${listOf(dataSource, index.columns)})`),
    ...checks.added.map((check) => `CONSTRAINT ${name(check)} CHECK (${check.expression})`),
  ];
  return `(${all.join(', ')})${ending}`;
}

function columnText({ driver }: DataSource, column: TableColumn, stored: Part): string {
  const words = wordsOf(stored).slice(1);
  const at = words.findIndex((word) => /^COLLATE$/i.test(word));
  const collation = column.collation ?? (at < 0 ? undefined : words[at + 1]);
  const type = driver.createFullType(column) + (collation ? ` COLLATE ${collation}` : '');
  const fallback = column.default == null ? undefined : `(${column.default})`;
  return `${driver.escape(column.name)} ${type}${constraintsOf(Object.assign(column.clone(), { default: fallback }))}`;
}

function partsOf(sql: string): { parts: Part[]; ending: string } {
  const parts: Part[] = [[]];
  let [depth, ending] = [0, ''];
  for (const { 0: token, index } of sql.matchAll(TOKEN)) {
    if (token === ')' && --depth === 0) {
      ending = sql.slice(index + 1);
      break;
    }
    if (token === ',' && depth === 1) parts.push([]);
    else if (depth > 0) parts[parts.length - 1].push(/^(--|\/\*)/.test(token) ? ' ' : token);
    if (token === '(') depth++;
  }
  return { parts, ending };
}

function isTableConstraint(part: Part): boolean {
  return TABLE_CONSTRAINT.test(part.find((token) => token.trim()) ?? '');
}

/** Without spaces and quotation marks. */
function wordsOf(part: Part): string[] {
  return part
    .filter((token) => token.trim())
    .map((token) =>
      /^["'`[]/.test(token) ? token.slice(1, -1).replaceAll(token[0].repeat(2), token[0]) : token,
    );
}

function textOf(part: Part): string {
  return part.join('').trim();
}
