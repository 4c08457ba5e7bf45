import type { KeyStore, StoredKey, StoredLedgerEntry } from '../../core';
import { HEADER_ADDRESS } from '../../core/spi';
import type { Result, Statement } from './database';
import type { KeyTables, Step } from './key-tables';

export const SQL_BATCH_SIZE = 2500;

/** Keys and ledger in two tables. An erasure changes both in one transaction. */
export class SqlKeyStore implements KeyStore {
  readonly batchSize = SQL_BATCH_SIZE;

  constructor(
    private readonly tables: KeyTables,
    private readonly signal?: AbortSignal,
  ) {}

  withSignal(signal: AbortSignal): KeyStore {
    return new SqlKeyStore(this.tables, signal);
  }

  open(): Promise<void> {
    return this.tables.open(this.signal);
  }

  close(): Promise<void> {
    return this.tables.close();
  }

  async read(addresses: readonly string[]): Promise<StoredKey[]> {
    return keysIn(await this.tables.run(this.tables.statements.read(addresses), this.signal));
  }

  async scan(after: string, limit: number): Promise<StoredKey[]> {
    return keysIn(await this.tables.run(this.tables.statements.scan(after, limit), this.signal));
  }

  async create(rows: readonly StoredKey[]): Promise<boolean> {
    const { affected } = await this.tables.run(this.tables.statements.create(rows), this.signal);
    // INSERT IGNORE also passes over a value that it cut short, so there the rows are read back.
    return affected === rows.length && this.tables.dialect !== 'mysql';
  }

  async replace(row: StoredKey): Promise<boolean> {
    const { tables, signal } = this;
    const statement = tables.statements.replace([row]);
    // Every store has a row with the header's id, so that write is committed only once the store has been recognized.
    const isStored =
      row.address === HEADER_ADDRESS
        ? await tables.runAllOrNothing([[statement, 1]], signal)
        : (await tables.run(statement, signal)).affected === 1;
    await tables.scrub();
    return isStored;
  }

  async now(): Promise<number | undefined> {
    const statement = this.tables.statements.now();
    return statement && Number((await this.tables.run(statement, this.signal)).rows[0].ms);
  }

  appendLedger(entry: StoredLedgerEntry): Promise<boolean> {
    return this.commitAll([], [entry]);
  }

  commit(rows: readonly StoredKey[], entry: StoredLedgerEntry): Promise<boolean> {
    return this.commitAll(rows, [entry]);
  }

  async commitAll(rows: readonly StoredKey[], entries: readonly StoredLedgerEntry[]): Promise<boolean> {
    const { statements } = this.tables;
    const created = rows.filter(({ revision }) => revision === 1);
    const replaced = rows.filter(({ revision }) => revision > 1);
    // The ledger's rows come first, and so line up all writers before any of them locks a key.
    const steps: Step[] = [[statements.append(entries), entries.length]];
    if (created.length > 0) steps.push([statements.create(created), created.length]);
    if (replaced.length > 0) steps.push([statements.replace(replaced), replaced.length]);
    const isCommitted = await this.tables.runAllOrNothing(steps, this.signal);
    if (isCommitted) await this.tables.scrub();
    return isCommitted;
  }

  readLedger(from: number, limit: number): Promise<StoredLedgerEntry[]> {
    return this.selectEntries(this.tables.statements.readLedger(from, limit));
  }

  async lastLedgerEntry(): Promise<StoredLedgerEntry | undefined> {
    return (await this.selectEntries(this.tables.statements.lastLedgerEntry()))[0];
  }

  private async selectEntries(statement: Statement): Promise<StoredLedgerEntry[]> {
    // Cached keys are trusted on the ledger's word, and MySQL can turn into a replica under an open connection.
    const { rows } = await this.tables.runOnPrimary(statement, this.signal);
    return rows.map(({ seq, body }) => ({ sequence: Number(seq), body: String(body) }));
  }
}

export function keysIn({ rows }: Result): StoredKey[] {
  return rows.map(({ address, revision, body }) => ({
    address: String(address),
    revision: Number(revision),
    body: String(body),
  }));
}
