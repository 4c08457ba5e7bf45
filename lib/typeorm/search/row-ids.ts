import type { DataSource, EntityMetadata } from 'typeorm';
import { mapPaced } from '../../support/pacer';
import { chunksOf } from '../../support/values';
import { isIntegerColumn, isTextColumn, typeOf } from '../model/column-types';
import type { Column } from '../seam/internals';
import { isMysql, isSqlite } from '../sql';

/** A row's primary key, as one value. */
export type RowId = string | number;
export type Bind = (value: unknown) => string;

/** So many ranks share a JSON object where the database has to read one from its start. */
const RANKS_PER_LEAF = 32;

/** SQL that tells the rows of one alias apart, and hands the database what was decided about them. */
export class RowIds {
  /** The key itself if it is one integer or text, so that its index is used. Otherwise a text made of it. */
  readonly expression: string;
  /** What to select for an id. An integer is read as text, since a driver may round one above 2^53. */
  readonly result: string;
  private readonly isInteger: boolean;
  private readonly dataSource: DataSource;

  constructor({ primaryColumns, connection }: EntityMetadata, nameOf: (column: Column) => string) {
    this.dataSource = connection;
    const names = primaryColumns.map(nameOf);
    const [first] = primaryColumns;
    const isPlain =
      (isIntegerColumn(first) || isTextColumn(first) || typeOf(first) === 'uuid') && !first.isArray;
    const isKeyItself = names.length === 1 && isPlain;
    this.isInteger = isKeyItself && isIntegerColumn(first);
    if (isKeyItself) this.expression = names[0];
    else if (isSqlite(connection))
      this.expression = `(${names.map((name) => `QUOTE(${name})`).join(" || ',' || ")})`;
    else if (isMysql(connection))
      this.expression = `CONCAT_WS(',', ${names.map((name) => `HEX(CAST(${name} AS BINARY))`).join(', ')})`;
    else this.expression = `CAST(ROW(${names.join(', ')}) AS text)`;
    this.result = this.isInteger
      ? `CAST(${this.expression} AS ${isMysql(connection) ? 'CHAR' : 'text'})`
      : this.expression;
  }

  /** True for the rows that come later in the order of `expression`. */
  after(id: RowId, bind: Bind): string {
    return `${this.expression} > ${this.areIntegers([id]) ? id : bind(id)}`;
  }

  /** It is never NULL, not even for the missing side of an outer join. */
  among(ids: readonly RowId[], bind: Bind): string {
    const { dataSource, expression } = this;
    if (ids.length === 0 || dataSource.options.type === 'postgres' || !this.areIntegers(ids))
      return isAmong(dataSource, expression, ids, bind);
    // The digits go unquoted, since MySQL may compare an integer with a string as floating-point numbers.
    const list = isSqlite(dataSource)
      ? `SELECT value FROM json_each(${bind(`[${ids.join()}]`)})`
      : ids.join();
    return `(${expression} IS NOT NULL AND ${expression} IN (${list}))`;
  }

  /** The row's rank, or NULL if it has none. It is found by binary search, since a list would be read for each row. */
  async rankIn(ranks: ReadonlyMap<RowId, number>, bind: Bind): Promise<string> {
    if (ranks.size === 0) return 'NULL';
    const { dataSource, expression } = this;
    if (dataSource.options.type === 'postgres') {
      const members = await mapPaced([...ranks], ([id, rank]) => `${JSON.stringify(String(id))}:${rank}`);
      return `CAST(CAST(${bind(`{${members.join()}}`)} AS jsonb) ->> CAST(${expression} AS text) AS integer)`;
    }
    // Hex digits sort alike in every collation, and need no quoting.
    const hex = isMysql(dataSource) ? `HEX(CONVERT(${expression} USING utf8mb4))` : `HEX(${expression})`;
    const members = await mapPaced(
      [...ranks],
      ([id, rank]) => `"${Buffer.from(String(id)).toString('hex').toUpperCase()}":${rank}`,
    );
    const leaves = [...chunksOf(members.sort(), RANKS_PER_LEAF)];
    const leafAmong = (low: number, high: number): string => {
      if (high - low === 1) return `'{${leaves[low].join().replaceAll(':', ': ')}}'`;
      const middle = (low + high) >> 1;
      return `CASE WHEN ${hex} < '${leaves[middle][0].split('"')[1]}' THEN ${leafAmong(low, middle)} ELSE ${leafAmong(middle, high)} END`;
    };
    const path = isMysql(dataSource) ? `CONCAT('$."', ${hex}, '"')` : `'$."' || ${hex} || '"'`;
    return `CAST(JSON_EXTRACT(${leafAmong(0, leaves.length)}, ${path}) AS ${isMysql(dataSource) ? 'SIGNED' : 'INTEGER'})`;
  }

  /** SQLite lets an integer column hold anything, so the digits are checked before they become SQL. */
  private areIntegers(ids: readonly RowId[]): boolean {
    return this.isInteger && ids.every((id) => /^-?\d+$/.test(String(id)));
  }
}

/** The list is one parameter, since a statement can have only so many. */
export function isAmong(
  dataSource: DataSource,
  expression: string,
  values: readonly RowId[],
  bind: Bind,
): string {
  if (values.length === 0) return '(0 = 1)';
  let test: string;
  if (isSqlite(dataSource)) test = `IN (SELECT value FROM json_each(${bind(JSON.stringify(values))}))`;
  else test = `${isMysql(dataSource) ? 'IN ' : '= ANY'}(${bind(values)})`;
  return `(${expression} IS NOT NULL AND ${expression} ${test})`;
}
