import type { EntityManager } from 'typeorm';
import { expect } from 'vitest';
import { type Call, callOf, CALLS, Choices, CODES, WRITES } from './calls';
import { randomShape, type Shape } from './entities';
import { Random } from './random';
import { World } from './world';

const STEPS = 30;
const REFUSED = Symbol('refused');

/** One call alone, or several in one transaction: one after another, or all at once. */
interface Step {
  readonly kind: 'alone' | 'commit' | 'rollback' | 'at once';
  readonly calls: Call[];
}

export type Tally = Record<string, { made: number; refused: number }>;

function randomStep(random: Random, shape: Shape, isFirst: boolean): Step {
  const choose = new Choices(random, shape);
  const anyCall = () => callOf(random.pick(Object.keys(CALLS)), choose);
  if (isFirst) return { kind: 'alone', calls: [callOf('save of new people', choose)] };
  if (random.chance(80)) return { kind: 'alone', calls: [anyCall()] };
  if (random.chance())
    return { kind: random.pick(['commit', 'commit', 'rollback']), calls: random.list(2, 4, anyCall) };
  const ownWrite = (at: number) =>
    callOf(random.pick(Object.keys(WRITES)), new Choices(random, shape, CODES[at]));
  return { kind: 'at once', calls: random.list(2, 5, ownWrite) };
}

/** The outcome of each call. The plain side leaves out those that the protected side has refused. */
async function runStep(world: World, { kind, calls }: Step, skipped: readonly boolean[]) {
  const outcomes: any[] = [];
  // A builder may throw before there is a promise.
  const make = async (manager: EntityManager, at: number) => calls[at].run(world, manager);
  const run = async (manager: EntityManager, at: number) => {
    outcomes[at] = skipped[at]
      ? REFUSED
      : await make(manager, at).then(
          (result) => ({ result }),
          (error) => (error.code === 'GDPR-4103' ? REFUSED : { error: [error.name, error.code] }),
        );
  };
  if (kind === 'alone') await run(world.source.manager, 0);
  else {
    const runner = world.source.createQueryRunner();
    await runner.startTransaction();
    if (kind === 'at once') await Promise.all(calls.map((_call, at) => run(runner.manager, at)));
    else for (const at of calls.keys()) await run(runner.manager, at);
    await (kind === 'rollback' ? runner.rollbackTransaction() : runner.commitTransaction());
    await runner.release();
  }
  await world.learnIds();
  const heard = world.takeHeard();
  const refused = outcomes.map((outcome) => outcome === REFUSED);
  return {
    refused,
    outcomes: outcomes.map((outcome) => (outcome === REFUSED ? 'refused' : world.comparable(outcome))),
    // Listeners may have heard of a call before it was refused, as they do of one that the database refuses.
    heard: refused.includes(true) ? [] : kind === 'at once' ? heard.sort() : heard,
    contents: await world.contents(),
  };
}

/** Runs the seed's entities and calls on a plain and on a protected database, and compares them after each step. */
export async function compareHistory(
  seed: number,
  plainOptions: object,
  protectedOptions: object,
  tally: Tally,
) {
  const random = new Random(seed);
  const shape = randomShape(random);
  const plain = await new World(shape, plainOptions, false).open();
  const guarded = await new World(shape, protectedOptions, true).open();
  try {
    for (let at = 0; at < STEPS; at++) {
      const step = randomStep(random, shape, at < 3);
      const actual = await runStep(guarded, step, []);
      const expected = await runStep(plain, step, actual.refused);
      const where = `Seed ${seed}, step ${at}: ${JSON.stringify({ shape, ...step })}`;
      expect(actual, where).toEqual(expected);
      expect(await guarded.storedText(), where).not.toMatch(/canary|yranac/);
      step.calls.forEach(({ name }, index) => {
        tally[name] ??= { made: 0, refused: 0 };
        tally[name].made++;
        tally[name].refused += Number(actual.refused[index]);
      });
    }
  } finally {
    for (const { source } of [plain, guarded]) await source.destroy();
  }
}
