import type { QueryRunner } from 'typeorm';
import { intercept } from './internals';
import { realRunnerOf } from './own-statements';

type Query = (sql: string, ...rest: unknown[]) => Promise<unknown>;

const watches = new WeakMap<QueryRunner, Set<TableWatch>>();

/** Notices what other calls do to a table on the same connection, where row locks do not keep them out. */
export class TableWatch {
  /** How many statements have named the table, and were not reads. */
  writes = 0;
  sawRollback = false;
  private readonly name: string;

  constructor(
    private readonly runner: QueryRunner,
    tableName: string,
  ) {
    this.name = tableName.toLowerCase();
    watchesOn(runner).add(this);
  }

  note(sql: string): void {
    if (sql === 'ROLLBACK') this.sawRollback = true;
    else if (!/^\s*SELECT\b/i.test(sql) && sql.toLowerCase().includes(this.name)) this.writes++;
  }

  stop(): void {
    watchesOn(this.runner).delete(this);
  }
}

/** A runner that calls `check` in the very step that sends a statement, so that no other can get in between. */
export function checkingFirst(runner: QueryRunner, check: () => void): QueryRunner {
  const query: Query = (sql, ...rest) => {
    check();
    return (runner as { query: Query }).query(sql, ...rest);
  };
  return new Proxy(runner, {
    get: (target, name): unknown => (name === 'query' ? query : Reflect.get(target, name)),
  });
}

function watchesOn(given: QueryRunner): Set<TableWatch> {
  const runner = realRunnerOf(given);
  const known = watches.get(runner);
  if (known) return known;
  const active = new Set<TableWatch>();
  watches.set(runner, active);
  intercept<QueryRunner, [string], unknown>(runner, 'query', (self, original, args) => {
    for (const watch of active) watch.note(args[0]);
    return original.apply(self, args);
  });
  return active;
}
