// Random entities and calls run on plain and on protected tables. Results, rows, hooks and errors must be equal, or
// the call must be refused with nothing changed. GDPR_TEST_SEEDS=100-300 runs other histories, or more of them.
import { afterAll, beforeAll, expect, it } from 'vitest';
import { createDatabase, describeOnEach, type TestDatabase } from '../../support/databases';
import { CALLS } from './calls';
import { compareHistory, type Tally } from './history';
import { SEARCHES } from './search-calls';

const MOST_REFUSED = 0.12;
const [first, last = first] = (process.env.GDPR_TEST_SEEDS ?? '1-16').split('-').map(Number);
const seeds = Array.from({ length: last - first + 1 }, (_, at) => first + at);

describeOnEach('the same answer as plain TypeORM', (dialect) => {
  const tally: Tally = {};
  let databases: TestDatabase[];
  beforeAll(async () => void (databases = [await createDatabase(dialect), await createDatabase(dialect)]));
  afterAll(async () => void (await Promise.all(databases.map(({ drop }) => drop()))));

  it.each(seeds)('in history %i', (seed) =>
    compareHistory(seed, databases[0].options, databases[1].options, tally),
  );

  it('with few calls refused, and every kind answered that ciphertext allows', () => {
    const sum = (count: 'made' | 'refused') =>
      Object.values(tally).reduce((total, counts) => total + counts[count], 0);
    expect(sum('refused') / sum('made'), JSON.stringify(tally)).toBeLessThan(MOST_REFUSED);
    expect(Object.keys(SEARCHES).filter((name) => tally[name]?.refused !== 0)).toEqual([]);
    const neverAnswered = Object.keys(CALLS).filter((name) => tally[name]?.made === tally[name]?.refused);
    expect(neverAnswered.filter((name) => name !== 'what needs clear values')).toEqual([]);
  });
});
