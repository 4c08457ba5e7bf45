import type { StoredKey, StoredLedgerEntry } from '../../core';
import type { Statement } from './database';
import type { Tables } from './tables';

type Bind = (value: string) => string;

/** Every statement of the key store, in the three dialects. */
export class Statements {
  private readonly selectKeys: string;

  constructor(private readonly tables: Tables) {
    const { keys, id, revision, body, isAxon } = tables;
    // The table's name makes SQLite refuse a missing column, which it would otherwise take for a string.
    const columns = `k.${id} AS address, ${isAxon ? 1 : `k.${revision}`} AS revision, k.${body} AS body`;
    this.selectKeys = `SELECT ${columns} FROM ${keys} k`;
  }

  /** One statement, however many addresses there are. */
  read(addresses: readonly string[]): Statement {
    const select = `${this.selectKeys} WHERE k.${this.tables.id}`;
    switch (this.tables.dialect) {
      case 'postgres': {
        // Shown a long list, the planner scans the whole table. An Axon table's ids need not be text.
        const list = this.tables.isAxon ? '$1' : 'ARRAY(SELECT unnest($1::text[]))';
        return { sql: `${select} = ANY(${list})`, parameters: [addresses] };
      }
      case 'sqlite':
        return {
          sql: `${select} IN (SELECT value FROM json_each(?))`,
          parameters: [JSON.stringify(addresses)],
        };
      case 'mysql':
        return { sql: `${select} IN (${addresses.map(mysqlText).join(',')})` };
    }
  }

  scan(after: string, limit: number): Statement {
    const { id } = this.tables;
    return this.build(
      (bind) => `${this.selectKeys} WHERE k.${id} > ${bind(after)} ORDER BY k.${id} LIMIT ${limit}`,
    );
  }

  /** Leaves rows that exist. All writers insert in one order, so that they cannot deadlock. */
  create(rows: readonly Pick<StoredKey, 'address' | 'body'>[]): Statement {
    const { dialect, keys, id, revision, body, isAxon } = this.tables;
    const pairs = rows.map(({ address, body }) => [address, body]).sort(([a], [b]) => (a < b ? -1 : 1));
    const into = `INTO ${keys} (${id}, ${body}${isAxon ? '' : `, ${revision}`})`;
    const one = isAxon ? '' : ', 1';
    if (dialect === 'mysql') {
      return {
        sql: `INSERT IGNORE ${into} VALUES ${pairs.map((pair) => `(${pair.map(mysqlText).join(',')}${one})`).join(',')}`,
      };
    }
    const source =
      dialect === 'postgres'
        ? `pair ->> 0, pair ->> 1${one} FROM json_array_elements($1::json) pair`
        : `json_extract(value, '$[0]'), json_extract(value, '$[1]')${one} FROM json_each(?) WHERE true`;
    return {
      sql: `INSERT ${into} SELECT ${source} ON CONFLICT (${id}) DO NOTHING`,
      parameters: [JSON.stringify(pairs)],
    };
  }

  replace(row: StoredKey): Statement {
    const { keys, id, revision, body } = this.tables;
    return this.build(
      (bind) =>
        `UPDATE ${keys} SET ${body} = ${bind(row.body)}, ${revision} = ${row.revision} ` +
        `WHERE ${id} = ${bind(row.address)} AND ${revision} = ${row.revision - 1}`,
    );
  }

  delete(address: string): Statement {
    return this.build((bind) => `DELETE FROM ${this.tables.keys} WHERE ${this.tables.id} = ${bind(address)}`);
  }

  append({ sequence, body }: StoredLedgerEntry): Statement {
    const [ignore, onConflict] =
      this.tables.dialect === 'mysql' ? ['IGNORE ', ''] : ['', ' ON CONFLICT (seq) DO NOTHING'];
    return this.build(
      (bind) =>
        `INSERT ${ignore}INTO ${this.tables.ledger} (seq, body) VALUES (${sequence}, ${bind(body)})${onConflict}`,
    );
  }

  readLedger(from: number, limit: number): Statement {
    return {
      sql: `SELECT seq, body FROM ${this.tables.ledger} WHERE seq >= ${from} ORDER BY seq LIMIT ${limit}`,
    };
  }

  lastLedgerEntry(): Statement {
    return { sql: `SELECT seq, body FROM ${this.tables.ledger} ORDER BY seq DESC LIMIT 1` };
  }

  begin(): Statement {
    const sql = {
      postgres: 'BEGIN ISOLATION LEVEL READ COMMITTED',
      mysql: 'START TRANSACTION',
      sqlite: 'BEGIN IMMEDIATE',
    };
    return { sql: sql[this.tables.dialect] };
  }

  /** Gives `unfit` as true on a replica, which may lag, and where a write that returns would not yet be durable. */
  fitness(): Statement {
    const unfit = {
      postgres: 'pg_is_in_recovery()',
      // Some servers give read_only as a number, and some as a word.
      mysql: "(@@autocommit = 0 OR @@read_only NOT IN ('0', 'OFF') OR @@innodb_read_only = 1)",
      sqlite: '0',
    };
    return { sql: `SELECT ${unfit[this.tables.dialect]} AS unfit` };
  }

  private build(write: (bind: Bind) => string): Statement {
    const { dialect } = this.tables;
    if (dialect === 'mysql') return { sql: write(mysqlText) };
    const parameters: string[] = [];
    const sql = write((value) =>
      parameters.push(value) && dialect === 'postgres' ? `$${parameters.length}` : '?',
    );
    return { sql, parameters };
  }
}

/** The drivers escape with backslashes, which some SQL modes do not honour. Hex means the same in all of them. */
function mysqlText(value: string): string {
  return `_utf8mb4 X'${Buffer.from(value).toString('hex')}'`;
}
