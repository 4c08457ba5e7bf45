import type { StoredKey, StoredLedgerEntry } from '../../core';
import { HEADER_ADDRESS } from '../../core/spi';
import type { Statement } from './database';
import type { Tables } from './tables';

type Bind = (value: string) => string;

/** How a dialect reads rows out of one parameter that holds them as a JSON array of arrays. */
const JSON_ROWS = {
  postgres: {
    source: 'json_array_elements($1::json) given',
    item: (index: number): string => `(given.value ->> ${index})`,
  },
  sqlite: {
    source: 'json_each(?) given',
    item: (index: number): string => `json_extract(given.value, '$[${index}]')`,
  },
};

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
        return { sql: `${select} = ANY(${list})`, parameters: [postgresArray(addresses)] };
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
    // An Axon table's ids need not be text, and then cannot be compared with the empty string.
    const where = (bind: Bind): string => (after === '' ? '' : ` WHERE k.${id} > ${bind(after)}`);
    return this.build((bind) => `${this.selectKeys}${where(bind)} ORDER BY k.${id} LIMIT ${limit}`);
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

  /** Changes each row that has the revision before its own, in one statement. */
  replace(rows: readonly StoredKey[]): Statement {
    const { dialect, keys, id, revision, body } = this.tables;
    if (dialect === 'mysql') {
      const byAddress = (valueOf: (row: StoredKey) => string | number): string =>
        `CASE ${id} ${rows.map((row) => `WHEN ${mysqlText(row.address)} THEN ${valueOf(row)}`).join(' ')} END`;
      return {
        sql:
          `UPDATE ${keys} SET ${body} = ${byAddress((row) => mysqlText(row.body))}, ${revision} = ${revision} + 1 ` +
          `WHERE ${id} IN (${rows.map((row) => mysqlText(row.address)).join(',')}) ` +
          `AND ${revision} = ${byAddress((row) => row.revision - 1)}`,
      };
    }
    const { source, item } = JSON_ROWS[dialect];
    // Without a list of ids, PostgreSQL's planner scans the whole table.
    const byIndex =
      dialect === 'postgres' ? ` AND k.${id} = ANY(ARRAY(SELECT ${item(0)} FROM ${source}))` : '';
    return {
      sql:
        `UPDATE ${keys} AS k SET ${body} = ${item(1)}, ${revision} = k.${revision} + 1 FROM ${source} ` +
        `WHERE k.${id} = ${item(0)} AND k.${revision} = CAST(${item(2)} AS INTEGER)${byIndex}`,
      parameters: [JSON.stringify(rows.map((row) => [row.address, row.body, row.revision - 1]))],
    };
  }

  delete(address: string): Statement {
    return this.build((bind) => `DELETE FROM ${this.tables.keys} WHERE ${this.tables.id} = ${bind(address)}`);
  }

  /** Leaves out the entries whose sequence numbers are taken. */
  append(entries: readonly StoredLedgerEntry[]): Statement {
    const [ignore, onConflict] =
      this.tables.dialect === 'mysql' ? ['IGNORE ', ''] : ['', ' ON CONFLICT (seq) DO NOTHING'];
    return this.build((bind) => {
      const values = entries.map(({ sequence, body }) => `(${sequence}, ${bind(body)})`);
      return `INSERT ${ignore}INTO ${this.tables.ledger} (seq, body) VALUES ${values.join(',')}${onConflict}`;
    });
  }

  readLedger(from: number, limit: number): Statement {
    return {
      sql: `SELECT seq, body FROM ${this.tables.ledger} WHERE seq >= ${from} ORDER BY seq LIMIT ${limit}`,
    };
  }

  lastLedgerEntry(): Statement {
    return { sql: `SELECT seq, body FROM ${this.tables.ledger} ORDER BY seq DESC LIMIT 1` };
  }

  /** The server's time in milliseconds since 1970, whatever the session's time zone. SQLite has no clock of its own. */
  now(): Statement | undefined {
    const time = {
      postgres: 'floor(extract(epoch FROM clock_timestamp()) * 1000)',
      mysql: "TIMESTAMPDIFF(MICROSECOND, '1970-01-01 00:00:00', UTC_TIMESTAMP(3)) DIV 1000",
      sqlite: undefined,
    }[this.tables.dialect];
    return time === undefined ? undefined : { sql: `SELECT ${time} AS ms` };
  }

  /**
   * Gives `unfit` as 1 on a replica, which may lag, and where a write that returns would not yet be durable. It also
   * gives the body of the store's header, if asked to.
   */
  fitness(withHeader: boolean): Statement {
    const { dialect, keys, id, body } = this.tables;
    const unfit = {
      postgres: "(pg_is_in_recovery() OR current_setting('transaction_read_only') = 'on')::int",
      // Some servers give read_only as a number, and some as a word.
      mysql: "(@@autocommit = 0 OR @@read_only NOT IN ('0', 'OFF') OR @@innodb_read_only = 1)",
      sqlite: '0',
    };
    const header = `, (SELECT k.${body} FROM ${keys} k WHERE k.${id} = '${HEADER_ADDRESS}') AS header`;
    return { sql: `SELECT ${unfit[dialect]} AS unfit${withHeader ? header : ''}` };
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

function postgresArray(values: readonly string[]): string {
  return `{${values.map((value) => `"${value.replace(/["\\]/g, '\\$&')}"`).join(',')}}`;
}
