import { expect, it, vi } from 'vitest';
import { History } from './history';
import { LifecycleHistory } from './lifecycle-history';
import { simulateTime } from './simulation';

vi.mock('node:timers/promises', async (original) => ({
  ...(await original<object>()),
  setTimeout: (ms: number, value: unknown) => new Promise((resolve) => setTimeout(() => resolve(value), ms)),
}));

// The simulated store follows no signal, and making one for each call is slow.
vi.mock('../../lib/support/deadline', async (original) => ({
  ...(await original<object>()),
  withDeadline: (work: () => unknown, timeoutMs: number) =>
    new Promise((resolve, reject) => {
      const timer = setTimeout(() => reject(new Error('no answer')), timeoutMs);
      Promise.resolve(work())
        .then(resolve, reject)
        .then(() => clearTimeout(timer));
    }),
}));

const HISTORIES = Number(process.env.GDPR_TEST_HISTORIES ?? 600);
const FIRST_SEED = Number(process.env.GDPR_TEST_FIRST_SEED ?? 1);

/** Histories in which nothing happens would keep every promise too, so each of `outcomes` must come up often. */
async function runHistories(
  Kind: typeof History | typeof LifecycleHistory,
  count: number,
  outcomes: string[],
) {
  const tally: Record<string, number> = {};
  const broken: string[] = [];
  const undo = simulateTime();
  try {
    for (let seed = FIRST_SEED; seed < FIRST_SEED + count && broken.length < 3; seed++) {
      const history = new Kind(seed, tally);
      await history
        .run()
        .catch((error) => broken.push(`Seed ${seed}: ${error.message}\n${history.log.join('\n')}`));
    }
  } finally {
    undo();
  }
  if (broken.length > 0) throw new Error(broken.join('\n\n'));
  if (process.env.GDPR_TEST_HISTORIES) return console.log(tally);
  expect(outcomes.filter((outcome) => !(tally[outcome] >= 20))).toEqual([]);
}

it(`keeps the promises through ${HISTORIES} random histories`, { timeout: 0 }, async () => {
  const done = ['write', 'read', 'erase', 'reinstate', 'rotate', 'rewrap', 'replay'].map(
    (step) => `${step} done`,
  );
  const troubles = ['crash', 'restore', 'write GDPR-5001', 'write GDPR-5008', 'write GDPR-6004'];
  await runHistories(History, HISTORIES, [...done, ...troubles]);
});

it(
  'keeps holds, restrictions, schedules and end dates through random histories',
  { timeout: 0 },
  async () => {
    const done = ['write', 'read', 'cancel', 'hold', 'release', 'restrict', 'unrestrict', 'replay'].map(
      (step) => `${step} done`,
    );
    const refusals = [
      'cancel GDPR-6004',
      'hold GDPR-6004',
      'erase GDPR-6031',
      'write GDPR-6030',
      'sweep GDPR-5001',
    ];
    await runHistories(LifecycleHistory, HISTORIES / 2, [
      ...done,
      ...refusals,
      'expiry',
      'swept erasure',
      'crash',
    ]);
  },
);
