import type { MigrationInterface, QueryRunner } from 'typeorm';
import { HEADER_ADDRESS, misconfiguredStore } from '../../core/spi';
import { creationOf, type SqlLayoutOptions, type Tables, tablesOf } from '../sql/tables';
import { dialectOf, tableNamesIn } from './dialects';

/** The migration that creates the key store's tables, for teams that set `createTables: false`. */
export function keyStoreMigration(options: SqlLayoutOptions = {}): new () => MigrationInterface {
  const tablesIn = ({ connection }: QueryRunner): Tables =>
    tablesOf(dialectOf(connection.options), { ...options, table: tableNamesIn(connection.options, options) });

  return class implements MigrationInterface {
    // TypeORM orders migrations by the timestamp that ends the name. This one comes before any of yours.
    readonly name = 'GdprKeyStore1000000000000';

    async up(runner: QueryRunner): Promise<void> {
      for (const sql of creationOf(tablesIn(runner))) await runner.query(sql);
    }

    async down(runner: QueryRunner): Promise<void> {
      const { keys, ledger, id, isAxon } = tablesIn(runner);
      const subjects = (await runner.query(
        `SELECT 1 FROM ${keys} WHERE ${id} <> '${HEADER_ADDRESS}' LIMIT 1`,
      )) as unknown[];
      if (subjects.length > 0) {
        throw misconfiguredStore(
          `Dropping ${keys} would make all encrypted data unreadable. If you mean that, empty it first.`,
        );
      }
      for (const table of isAxon ? [keys] : [keys, ledger]) await runner.query(`DROP TABLE ${table}`);
    }
  };
}
