import { damagedStore } from '../../core/spi';
import type { Connection, Result, Statement } from './database';
import type { Statements } from './statements';

export class UnfitDatabaseError extends Error {
  constructor() {
    super(
      'The key database is a standby or read-only, or has autocommit off. Use the primary, with autocommit on.',
    );
  }
}

/**
 * Runs statements only on connections that lead to a writable primary with the store that the first one had. After
 * a failover or a change of address, a new connection may lead anywhere.
 */
export class Fitness {
  private readsHeader = false;
  private storeId?: string;
  private approved = new WeakSet<object>();

  constructor(private readonly statements: Statements) {}

  /** Call it once the tables exist. */
  watchHeader(): void {
    this.readsHeader = true;
  }

  async run(connection: Connection, statement: Statement, checksAgain = false): Promise<Result> {
    const { identity, isPipelined } = connection;
    const awaitsHeader = this.readsHeader && this.storeId === undefined;
    if (!this.approved.has(identity) || (!isPipelined && (checksAgain || awaitsHeader))) {
      await this.runAfterCheck(connection);
      this.approved.add(identity);
    }
    // A pooler can put another server behind an open connection, so check every time where that costs no round trip.
    const [result] = await (isPipelined
      ? this.runAfterCheck(connection, statement)
      : connection.run(statement));
    return result;
  }

  private async runAfterCheck(connection: Connection, ...statements: Statement[]): Promise<Result[]> {
    // A header that is first seen while this reply is on its way may be newer than the reply.
    const expected = this.storeId;
    const [{ rows }, ...results] = await connection.run(
      this.statements.fitness(this.readsHeader),
      ...statements,
    );
    const found = storeIdIn(rows[0].header);
    const isUnfit = Number(rows[0].unfit) !== 0;
    if (!isUnfit && (expected === undefined || found === expected)) {
      this.storeId ??= found;
      return results;
    }
    this.approved = new WeakSet();
    throw isUnfit ? new UnfitDatabaseError() : damagedStore('The key store has been emptied or replaced.');
  }
}

function storeIdIn(header: unknown): string | undefined {
  try {
    return (JSON.parse(String(header)) as { id?: string }).id;
  } catch {
    // There is no header yet, or it is damaged, which the engine reports when it reads it.
    return undefined;
  }
}
