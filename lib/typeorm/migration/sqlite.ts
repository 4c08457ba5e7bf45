import type { QueryRunner } from 'typeorm';
import { changedDefinition } from './sqlite-definition';
import { indented, indexBody, type Line, listOf, literal, query, quoted } from './steps';
import type { TableChange } from './table-shape';

/** A table as it is before `up`. `down` starts from it too, since it only takes away what `up` has added. */
interface StoredTable {
  readonly definition: string;
  readonly columns: readonly { name: string; isGenerated: boolean }[];
}

/** SQLite changes neither a type nor a constraint in place, so each table is copied, in one transaction. */
export async function sqliteSteps(runner: QueryRunner, changes: readonly TableChange[]): Promise<Line[]> {
  const copies: Line[] = [];
  for (const change of changes) copies.push(...copyOf(change, await storedTableOf(runner, change)));
  return [
    '// With foreign keys on, dropping the old copy of a table would delete the rows that refer to it.',
    "const hasForeignKeys = async () => (await queryRunner.query('PRAGMA foreign_keys'))[0].foreign_keys === 1;",
    'const hadForeignKeys = await hasForeignKeys();',
    query('PRAGMA foreign_keys = OFF'),
    "if (await hasForeignKeys()) throw new Error('Foreign keys stay on in this transaction. Pass --transaction none.');",
    query('PRAGMA legacy_alter_table = ON'),
    'await queryRunner.startTransaction();',
    'try {',
    ...indented([...copies, 'await queryRunner.commitTransaction();']),
    '} catch (error) {',
    ...indented(['await queryRunner.rollbackTransaction();', 'throw error;']),
    '} finally {',
    ...indented([
      query('PRAGMA legacy_alter_table = OFF'),
      `if (hadForeignKeys) ${query('PRAGMA foreign_keys = ON')}`,
    ]),
    '}',
  ];
}

async function storedTableOf(
  runner: QueryRunner,
  { metadata: { tableName } }: TableChange,
): Promise<StoredTable> {
  const [{ sql }] = (await runner.query("SELECT sql FROM sqlite_master WHERE type = 'table' AND name = ?", [
    tableName,
  ])) as { sql: string }[];
  const columns = (await runner.query('SELECT name, hidden FROM pragma_table_xinfo(?)', [tableName])) as {
    name: string;
    hidden: number;
  }[];
  return { definition: sql, columns: columns.map(({ name, hidden }) => ({ name, isGenerated: hidden > 0 })) };
}

function copyOf(change: TableChange, stored: StoredTable): Line[] {
  const { metadata, columns, indexes } = change;
  const { connection: dataSource, tableName } = metadata;
  const escape = (name: string): string => dataSource.driver.escape(name);
  const copyName = `gdpr_copy_${tableName}`;
  const [table, copy] = [tableName, copyName].map(escape);
  const copied = listOf(
    dataSource,
    stored.columns.filter(({ isGenerated }) => !isGenerated).map(({ name }) => name),
  );
  const expected = stored.columns.length + columns.removed.length;
  const dependents = `SELECT sql FROM sqlite_master WHERE tbl_name = ${quoted(tableName)} AND type <> 'table' AND sql IS NOT NULL`;
  const keepsCounter = [
    `DELETE FROM sqlite_sequence WHERE name = ${quoted(copyName)}`,
    `UPDATE sqlite_sequence SET name = ${quoted(copyName)} WHERE name = ${quoted(tableName)}`,
  ];
  const lines = [
    `if ((await queryRunner.query(${literal(`PRAGMA table_xinfo(${table})`)})).length !== ${expected})`,
    `  throw new Error(${literal(`The table ${tableName} has other columns than when this migration was written. Write it again.`)});`,
    ...indexes.removed
      .filter(({ isConstraint }) => !isConstraint)
      .map(({ name }) => query(`DROP INDEX ${escape(name)}`)),
    `const indexesAndTriggers = await queryRunner.query(${literal(dependents)});`,
    query(`CREATE TABLE ${copy} ${changedDefinition(stored.definition, change)}`),
    query(`INSERT INTO ${copy} (${copied}) SELECT ${copied} FROM ${table}`),
    // The id of a deleted row must not be given out again: its subject may be erased.
    ...(/\bAUTOINCREMENT\b/i.test(stored.definition) ? keepsCounter.map(query) : []),
    query(`DROP TABLE ${table}`),
    query(`ALTER TABLE ${copy} RENAME TO ${table}`),
    'for (const { sql } of indexesAndTriggers) await queryRunner.query(sql);',
    ...indexes.added
      .filter(({ isConstraint }) => !isConstraint)
      .map((index) =>
        query(
          `CREATE ${index.isUnique ? 'UNIQUE ' : ''}INDEX ${escape(index.name)} ON ${table} ${indexBody(dataSource, index)}`,
        ),
      ),
  ];
  return ['{', ...indented(lines), '}'];
}
