// Usage: npm run bench [-- suite... --chart]. Each suite gets a process of its own.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { cpus, totalmem } from 'node:os';
import { parseArgs } from 'node:util';
import { chartOf, markdownOf } from './report.mjs';

const NEEDS_POSTGRES = {
  objects: false,
  typeorm: true,
  requests: true,
  undecorated: true,
  http: true,
  limits: false,
  logs: false,
  scale: true,
  search: true,
  maintenance: true,
  backfill: true,
  erasures: true,
  sweep: true,
  hsm: false,
  envelopes: true,
};
const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { chart: { type: 'boolean' }, child: { type: 'string' } },
});

if (values.child) {
  for await (const result of await (await import(`./${values.child}.mjs`)).default()) process.send(result);
} else {
  const results = [];
  for (const suite of positionals.length > 0 ? positionals : Object.keys(NEEDS_POSTGRES)) {
    if (!(suite in NEEDS_POSTGRES))
      throw new Error(`The suites are ${Object.keys(NEEDS_POSTGRES).join(', ')}.`);
    const isSkipped = NEEDS_POSTGRES[suite] && !process.env.GDPR_TEST_POSTGRES_URL;
    console.error(isSkipped ? `Skipped: ${suite} [needs GDPR_TEST_POSTGRES_URL]` : `Running: ${suite}`);
    if (isSkipped) continue;
    const child = fork(new URL(import.meta.url), ['--child', suite], {
      execArgv: [...process.execArgv, '--expose-gc'],
    });
    const [status] = await once(
      child.on('message', (result) => results.push(result)),
      'close',
    );
    if (status !== 0) process.exitCode = 1;
  }
  console.log(
    `Node ${process.version}, ${cpus().length} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB\n`,
  );
  console.log(markdownOf(results));
  if (values.chart) writeFileSync('docs/benchmarks.svg', chartOf(results));
}
