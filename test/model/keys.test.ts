import { expect, it, vi } from 'vitest';
import { History } from './history';
import { simulateTime } from './simulation';

vi.mock('node:timers/promises', async (original) => ({
  ...(await original<object>()),
  setTimeout: (ms: number, value: unknown) => new Promise((resolve) => setTimeout(() => resolve(value), ms)),
}));

const HISTORIES = Number(process.env.GDPR_TEST_HISTORIES ?? 500);
const FIRST_SEED = Number(process.env.GDPR_TEST_FIRST_SEED ?? 1);

it(`keeps the promises through ${HISTORIES} random histories`, { timeout: 0 }, async () => {
  const tally: Record<string, number> = {};
  const undo = simulateTime();
  try {
    for (let seed = FIRST_SEED; seed < FIRST_SEED + HISTORIES; seed++) {
      const history = new History(seed, tally);
      await history.run().catch((error) => {
        throw new Error(`Seed ${seed}: ${error.message}\n${history.log.join('\n')}`, { cause: error });
      });
    }
  } finally {
    undo();
  }
  if (process.env.GDPR_TEST_HISTORIES) return console.log(tally);
  // Histories in which nothing happens would keep every promise too.
  const done = ['write', 'read', 'erase', 'reinstate', 'rotate', 'rewrap', 'replay'].map(
    (step) => `${step} done`,
  );
  const troubles = ['crash', 'restore', 'write GDPR-5001', 'write GDPR-5008', 'write GDPR-6004'];
  expect([...done, ...troubles].filter((outcome) => !(tally[outcome] >= 20))).toEqual([]);
});
