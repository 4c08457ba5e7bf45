import { DataException, ErrorCode } from '../../core';
import type { AxonKeys } from '../../core/spi';
import type { KeyTables } from './key-tables';
import { keysIn, SQL_BATCH_SIZE } from './sql-key-store';
import { LONGEST_AXON_ID } from './tables';

/** The Java module's key table. */
export class SqlAxonKeys implements AxonKeys {
  readonly batchSize = SQL_BATCH_SIZE;

  constructor(
    private readonly tables: KeyTables,
    private readonly signal?: AbortSignal,
  ) {}

  withSignal(signal: AbortSignal): AxonKeys {
    return new SqlAxonKeys(this.tables, signal);
  }

  open(): Promise<void> {
    return this.tables.open(this.signal);
  }

  close(): Promise<void> {
    return this.tables.close();
  }

  async read(keyIds: readonly string[]): Promise<Map<string, string>> {
    if (keyIds.some((keyId) => keyId.length > LONGEST_AXON_ID || keyId.includes('\0'))) {
      throw unfitId(`is longer than ${LONGEST_AXON_ID} characters or holds a NUL. Use a shorter, plain id.`);
    }
    // This layout has no ledger, whose reading would show that the server has become a replica.
    const rows = keysIn(await this.tables.runOnPrimary(this.tables.statements.read(keyIds), this.signal));
    const asked = new Set(keyIds);
    if (!rows.every(({ address }) => asked.has(address))) {
      throw unfitId(
        'equals another under the collation of the key table. Give its id column a binary collation.',
      );
    }
    return new Map(rows.map(({ address, body }) => [address, body]));
  }

  async list(after: string): ReturnType<AxonKeys['list']> {
    const statement = this.tables.statements.scan(after, SQL_BATCH_SIZE);
    const names = keysIn(await this.tables.runOnPrimary(statement, this.signal)).map(
      ({ address }) => address,
    );
    return { names, more: names.slice(SQL_BATCH_SIZE - 1) };
  }

  async readListed(names: readonly string[]): ReturnType<AxonKeys['readListed']> {
    const rows = keysIn(await this.tables.runOnPrimary(this.tables.statements.read(names), this.signal));
    return rows.map(({ address, body }) => ({ keyId: address, material: body }));
  }

  async create(keys: ReadonlyMap<string, string>): Promise<void> {
    await this.tables.run(
      this.tables.statements.create([...keys].map(([address, body]) => ({ address, body }))),
      this.signal,
    );
  }

  async delete(keyId: string): Promise<void> {
    await this.tables.run(this.tables.statements.delete(keyId), this.signal);
    await this.tables.scrub();
  }
}

function unfitId(problem: string): DataException {
  return new DataException(
    ErrorCode.InvalidSubjectId,
    `The Axon layout stores key ids as they are, and one ${problem}`,
  );
}
