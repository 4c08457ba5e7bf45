import { FieldEncrypter, InMemoryCryptoEngine } from 'nestjs-gdpr/core';
import { ok } from 'node:assert';
import { PerformanceObserver } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { median, race } from './measure.mjs';
import { checkClear, CIPHERS, newIds, Person, personOf } from './people.mjs';

/** The longest time between two turns of the event loop, with and without the garbage collector's share. */
async function longestStall(work) {
  const [turns, collections] = [[performance.now()], []];
  const observer = new PerformanceObserver((list) => collections.push(...list.getEntries()));
  observer.observe({ entryTypes: ['gc'] });
  const timer = setInterval(() => turns.push(performance.now()), 1);
  await work();
  await sleep(20);
  clearInterval(timer);
  observer.disconnect();
  const stalls = turns.slice(1).map((end, at) => {
    const inside = collections.filter(({ startTime }) => startTime >= turns[at] && startTime < end);
    return {
      whole: end - turns[at],
      ours: inside.reduce((rest, { duration }) => rest - duration, end - turns[at]),
    };
  });
  return {
    whole: Math.max(...stalls.map(({ whole }) => whole)),
    ours: Math.max(...stalls.map(({ ours }) => ours)),
  };
}

async function stallOfLargeCall(native) {
  const encrypter = new FieldEncrypter(new InMemoryCryptoEngine({ native }));
  let people = newIds(100_000).map(personOf);
  globalThis.gc();
  const stall = await longestStall(async () => {
    people = await encrypter.encrypt(people, { copy: true });
    await encrypter.decrypt(people);
  });
  checkClear(people, 100_000);
  return stall;
}

export default async function* limits() {
  for (const [name, native] of Object.entries(CIPHERS)) {
    const runs = [];
    for (let run = 0; run < 5; run++) runs.push(await stallOfLargeCall(native));
    const [whole, ours] = ['whole', 'ours'].map((part) => median(runs.map((run) => run[part])));
    yield {
      measure: `Longest stall, 100,000 new subjects in one call (${name}), ms`,
      value: ours,
      limit: 50,
    };
    yield { measure: 'The same with garbage collection, ms', value: whole };
  }
  const encrypter = new FieldEncrypter(new InMemoryCryptoEngine());
  const roundTrip = (build, count = 1) => ({
    prepare: () =>
      Array.from({ length: count }, () => Object.assign(new Person(), { id: 'a', note: build() })),
    run: async (people) => encrypter.decrypt(await encrypter.encrypt(people)),
    check: ([{ note }]) => ok(JSON.stringify(note) === JSON.stringify(build())),
  });
  const text = (bytes) => () => Buffer.alloc(bytes, 'x').toString();
  const nesting = (length) => () => Array.from({ length }).reduce((inner) => [inner, 'x'], 'x');
  const times = await race(
    {
      small: roundTrip(text(4e6)),
      large: roundTrip(text(40e6)),
      flat: roundTrip(nesting(90), 50),
      deep: roundTrip(nesting(900), 50),
    },
    5,
  );
  yield { measure: 'Time for a value of 40 MB / of 4 MB', value: times.large / times.small };
  yield { measure: 'Time at a depth of 900 / of 90', value: times.deep / times.flat };
}
