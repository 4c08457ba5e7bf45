import type { QueryRunner } from 'typeorm';
import { intercept, viewOf } from './internals';

type Query = (sql: string, ...rest: unknown[]) => Promise<unknown>;

/** How a query builder's read of entities begins. Any other statement may write, also through a function. */
const ENTITY_READ = /^SELECT [`"]/;

const connections = new WeakMap<QueryRunner, QueryRunner>();
const tallies = new WeakMap<QueryRunner, { writes: number }>();

/** Tells the statements of one write from those that other calls send on the same runner meanwhile. */
export class OwnStatements {
  /** The runner for this write. Subscribers do not hear of its transactions, which the application did not ask for. */
  readonly runner: QueryRunner;
  private readonly tally: { writes: number };
  private expected: number;

  constructor(shared: QueryRunner) {
    this.tally = tallyOf(realRunnerOf(shared));
    this.expected = this.tally.writes;
    const query: Query = (sql, ...rest) => {
      if (!ENTITY_READ.test(sql)) this.expected++;
      return (shared as { query: Query }).query(sql, ...rest);
    };
    const events = shared.broadcaster as { broadcast(event: string, ...rest: unknown[]): Promise<void> };
    const broadcaster = viewOf(events, {
      broadcast: async (event: string, ...rest: unknown[]): Promise<void> =>
        event.includes('Transaction') ? undefined : events.broadcast(event, ...rest),
    });
    // A proxy and not a view, so that the state of the transaction is written to the real runner.
    this.runner = new Proxy(shared, {
      get: (target, name): unknown =>
        name === 'query' ? query : name === 'broadcaster' ? broadcaster : Reflect.get(target, name),
    });
    connections.set(this.runner, realRunnerOf(shared));
  }

  get areAlone(): boolean {
    return this.tally.writes === this.expected;
  }
}

/** One write may run inside another, and must then watch the runner that all calls share. */
export function realRunnerOf(runner: QueryRunner): QueryRunner {
  return connections.get(runner) ?? runner;
}

function tallyOf(runner: QueryRunner): { writes: number } {
  const known = tallies.get(runner);
  if (known) return known;
  const tally = { writes: 0 };
  tallies.set(runner, tally);
  intercept<QueryRunner, [string], unknown>(runner, 'query', (self, original, args) => {
    if (!ENTITY_READ.test(args[0])) tally.writes++;
    return original.apply(self, args);
  });
  return tally;
}
