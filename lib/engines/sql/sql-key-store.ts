import type { KeyStore, StoredKey, StoredLedgerEntry } from '../../core';
import type { Statement } from './database';
import type { KeyTables } from './key-tables';

export const SQL_BATCH_SIZE = 2500;

/** Keys and ledger in two tables. An erasure changes both in one transaction. */
export class SqlKeyStore implements KeyStore {
  readonly batchSize = SQL_BATCH_SIZE;

  constructor(private readonly tables: KeyTables) {}

  open(): Promise<void> {
    return this.tables.open();
  }

  close(): Promise<void> {
    return this.tables.close();
  }

  read(addresses: readonly string[]): Promise<StoredKey[]> {
    return this.tables.selectKeys(this.tables.statements.read(addresses));
  }

  scan(after: string, limit: number): Promise<StoredKey[]> {
    return this.tables.selectKeys(this.tables.statements.scan(after, limit));
  }

  async create(rows: readonly StoredKey[]): Promise<boolean> {
    const { affected } = await this.tables.run(this.tables.statements.create(rows));
    // INSERT IGNORE also passes over a value that it cut short, so there the rows are read back.
    return affected === rows.length && this.tables.database.dialect !== 'mysql';
  }

  async replace(row: StoredKey): Promise<boolean> {
    const { affected } = await this.tables.run(this.tables.statements.replace([row]));
    await this.tables.database.scrub?.();
    return affected === 1;
  }

  async appendLedger(entry: StoredLedgerEntry): Promise<boolean> {
    return (await this.tables.run(this.tables.statements.append([entry]))).affected === 1;
  }

  commit(rows: readonly StoredKey[], entry: StoredLedgerEntry): Promise<boolean> {
    return this.commitAll(rows, [entry]);
  }

  async commitAll(rows: readonly StoredKey[], entries: readonly StoredLedgerEntry[]): Promise<boolean> {
    const { statements, database } = this.tables;
    const created = rows.filter(({ revision }) => revision === 1);
    const replaced = rows.filter(({ revision }) => revision > 1);
    // The ledger's rows come first, and so line up all writers before any of them locks a key.
    const steps: [Statement, number][] = [[statements.append(entries), entries.length]];
    if (created.length > 0) steps.push([statements.create(created), created.length]);
    if (replaced.length > 0) steps.push([statements.replace(replaced), replaced.length]);
    const isCommitted = await this.tables.use(async (run) => {
      await run(statements.begin());
      let isWhole = true;
      for (const [step, count] of steps) isWhole &&= (await run(step)).affected === count;
      await run({ sql: isWhole ? 'COMMIT' : 'ROLLBACK' });
      return isWhole;
    });
    if (isCommitted) await database.scrub?.();
    return isCommitted;
  }

  readLedger(from: number, limit: number): Promise<StoredLedgerEntry[]> {
    return this.selectEntries(this.tables.statements.readLedger(from, limit));
  }

  async lastLedgerEntry(): Promise<StoredLedgerEntry | undefined> {
    return (await this.selectEntries(this.tables.statements.lastLedgerEntry()))[0];
  }

  private async selectEntries(statement: Statement): Promise<StoredLedgerEntry[]> {
    return (await this.tables.run(statement)).rows.map(({ seq, body }) => ({
      sequence: Number(seq),
      body: String(body),
    }));
  }
}
