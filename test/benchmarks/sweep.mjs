import { FieldEncrypter, KeyService } from 'nestjs-gdpr/core';
import { SqlCryptoEngine } from 'nestjs-gdpr/sql';
import { ok } from 'node:assert';
import pg from 'pg';
import { race, withDatabase } from './measure.mjs';
import { Member } from './member.mjs';

const DUE = 1000;
const ROUNDS = 5;
const DAY_MS = 24 * 60 * 60 * 1000;

/** A key store in which one subject in fifty has an erasure that is not due yet. */
async function fill(url, subjects) {
  const pool = new pg.Pool({ connectionString: url, max: 4 });
  const engine = new SqlCryptoEngine({ pool });
  const [encrypter, keys] = [new FieldEncrypter(engine), new KeyService(engine)];
  let made = 0;
  const add = () => encrypter.encrypt(Array.from({ length: DUE }, () => new Member(++made)));
  const schedule = (members, daysOf) =>
    Promise.all(
      members.map(({ id }) => keys.scheduleErasure(id, { at: new Date(Date.now() + daysOf(id) * DAY_MS) })),
    );
  for (let page = 1; page * DUE < subjects; page++) {
    const members = await add();
    if (page % 50 === 1) await schedule(members, (id) => 2 + (id % 30));
  }
  await pool.query('VACUUM ANALYZE');
  await keys.sweep();
  return {
    due: {
      async prepare() {
        const members = await add();
        await schedule(members, () => -1);
        return members;
      },
      run: () => keys.sweep(),
      async check(receipts, members) {
        ok(receipts.length === DUE);
        ok((await encrypter.decrypt(members)).every(({ name }) => name === ''));
      },
    },
    idle: { run: () => keys.sweep(), check: (receipts) => ok(receipts.length === 0) },
    close: () => engine.close().then(() => pool.end()),
  };
}

export default () =>
  withDatabase((smallUrl) =>
    withDatabase(async (largeUrl) => {
      const [small, large] = [await fill(smallUrl, DUE), await fill(largeUrl, 1_000_000)];
      const due = await race({ small: small.due, large: large.due }, ROUNDS);
      const idle = await race({ large: large.idle }, 3 * ROUNDS);
      for (const store of [small, large]) await store.close();
      return [
        {
          measure: 'A sweep of 1,000 erasures: among 1,000,000 subjects / alone',
          value: due.large / due.small,
          limit: 2,
        },
        { measure: 'A sweep of 1,000 erasures among 1,000,000 subjects, ms', value: due.large },
        { measure: 'A sweep with nothing due among 1,000,000 subjects, ms', value: idle.large },
      ];
    }),
  );
