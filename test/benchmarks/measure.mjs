import { randomBytes } from 'node:crypto';
import pg from 'pg';

export const median = (values) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];

/**
 * Median milliseconds by contender. They take turns in a rotating order, after two rounds to warm up. Each has
 * `run`, and may have `prepare` before it and `check` after it, which are not timed.
 */
export async function race(contenders, rounds) {
  const names = Object.keys(contenders);
  const times = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = 0; round < rounds + 2; round++) {
    for (let turn = 0; turn < names.length; turn++) {
      const name = names[(round + turn) % names.length];
      const { prepare, run, check } = contenders[name];
      const input = await prepare?.();
      globalThis.gc();
      const started = performance.now();
      const output = await run(input);
      if (round >= 2) times[name].push(performance.now() - started);
      await check?.(output, input);
    }
  }
  return Object.fromEntries(names.map((name) => [name, median(times[name])]));
}

export function liveMegabytes() {
  globalThis.gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return (heapUsed + arrayBuffers) / 2 ** 20;
}

/** Gives the work a PostgreSQL database of its own. */
export async function withDatabase(work) {
  const server = process.env.GDPR_TEST_POSTGRES_URL;
  const name = `gdpr_bench_${randomBytes(6).toString('hex')}`;
  const admin = new pg.Client(server);
  await admin.connect();
  await admin.query(`CREATE DATABASE ${name}`);
  try {
    return await work(Object.assign(new URL(server), { pathname: name }).href);
  } finally {
    await admin.query(`DROP DATABASE ${name} WITH (FORCE)`);
    await admin.end();
  }
}
