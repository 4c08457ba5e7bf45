import { beforeEach, expect, it, onTestFinished } from 'vitest';
import { KeyStoreUnavailableException } from '../../lib/core';
import { TypeOrmCryptoEngine } from '../../lib/typeorm';
import { createDatabase, type TestDatabase } from '../support/databases';
import { closedAfterwards, failureOf, kitOn, Note } from '../support/kit';
import { describeWith } from '../support/needs';
import { startProxy } from '../support/proxy';
import { startWorker } from '../support/workers';

const KILLS = 10;
const [OLD, NEW] = ['01'.repeat(32), '02'.repeat(32)];
const idsOf = (prefix: string, length: number) => Array.from({ length }, (_, index) => `${prefix}-${index}`);

describeWith('postgres', 'a PostgreSQL key store', () => {
  let database: TestDatabase;
  const optionsWith = (options = {}) => ({ database: database.options, maxStalenessMs: 20, ...options });
  const kitWith = (options?) => kitOn(closedAfterwards(new TypeOrmCryptoEngine(optionsWith(options))));
  const worker = (task: string, ids?: string[], options?) =>
    startWorker(['typeorm', 'TypeOrmCryptoEngine', optionsWith(options)], task, ids);
  const encrypted = (ids: string[], options?) =>
    kitWith(options).encrypter.encrypt(ids.map((id) => new Note(id, 'x')));
  beforeEach(async () => {
    database = await createDatabase('postgres');
    onTestFinished(database.drop);
  });

  it(`keeps every acknowledged key through ${KILLS} kills during creation`, async () => {
    const { read } = kitWith();
    for (let round = 0; round < KILLS; round++) {
      const written = await (
        await worker('write', idsOf(`${round}`, 5000))
      ).run({ killAfter: 20, delayMs: round });
      for (const { id, text } of written) expect(await read(id, text)).toBe(`text of ${id}`);
    }
  });

  it(`keeps every acknowledged erasure, and its ledger in step, through ${KILLS} kills during erasure`, async () => {
    const notes = await encrypted(idsOf('s', 4000));
    const receipts = [];
    for (let round = 0; round < KILLS; round++) {
      const ids = notes.slice(400 * round, 400 * (round + 1)).map(({ id }) => id);
      receipts.push(...(await (await worker('erase', ids)).run({ killAfter: 10, delayMs: round })));
    }
    const { encrypter, keys } = kitWith();
    const erased = (await encrypter.decrypt(notes)).filter(({ text }) => text !== 'x').map(({ id }) => id);
    expect(erased).toEqual(expect.arrayContaining(receipts.map(({ id }) => id)));
    expect(await keys.verifyLedger(receipts)).toMatchObject({ valid: true, records: erased.length });
  });

  it('loses no key through 5 kills during rewrapping', async () => {
    const notes = await encrypted(idsOf('s', 4000), { masterKey: OLD });
    const texts = async (masterKey) =>
      new Set(
        (await kitWith({ masterKey }).encrypter.decrypt(notes, { copy: true })).map(({ text }) => text),
      );
    for (let round = 1; round <= 5; round++) {
      await (
        await worker('rewrap', [], { masterKey: [NEW, OLD] })
      ).run({ killAfter: round, delayMs: 40 + round });
      expect(await texts([NEW, OLD])).toEqual(new Set(['x']));
    }
    await (await worker('rewrap', [], { masterKey: [NEW, OLD] })).run();
    expect(await texts(NEW)).toEqual(new Set(['x']));
  });

  it('acknowledges nothing false through 40 cut connections', async () => {
    const proxy = await startProxy(database.url, 5432);
    const { write, keys } = kitWith({ database: { type: 'postgres', url: proxy.url } });
    const expected: [string, string, string][] = [];
    let failures = 0;
    for (let round = 0; round < 40; round++) {
      await write('warm-up', 'x').catch(() => undefined);
      const work = idsOf(`${round}`, 6).map(async (id, index) => {
        const stored = await write(id, 'x');
        if (index % 2) await keys.eraseSubject(id);
        expected.push([id, stored, index % 2 ? '[erased]' : 'x']);
      });
      setTimeout(proxy.dropConnections, round);
      for (const outcome of await Promise.allSettled(work)) {
        if (outcome.status === 'rejected' && ++failures)
          expect(outcome.reason).toBeInstanceOf(KeyStoreUnavailableException);
      }
    }
    await proxy.close();
    const direct = kitWith();
    for (const [id, stored, text] of expected) expect(await direct.read(id, stored)).toBe(text);
    expect([failures > 0, expected.length > 0, (await direct.keys.verifyLedger()).valid]).toEqual([
      true,
      true,
      true,
    ]);
  });

  it('fails while it hangs, and recovers with no restart', async () => {
    const proxy = await startProxy(database.url, 5432);
    const { write, read, keys } = kitWith({
      database: { type: 'postgres', url: proxy.url },
      timeoutMs: 1500,
      maxStalenessMs: 0,
    });
    const stored = await write('a', 'x');
    const restore = proxy.hang();
    for (const error of await Promise.all(
      [read('a', stored), write('b', 'x'), keys.eraseSubject('a')].map(failureOf),
    )) {
      expect(error.code).toBe('GDPR-5001');
    }
    restore();
    await expect.poll(() => read('a', stored), { timeout: 30_000 }).toBe('x');
    await proxy.close();
  });
});
