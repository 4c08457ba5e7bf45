import { beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { LocalMasterKey, PassphraseMasterKey } from '../../lib/core';
import { TypeOrmCryptoEngine } from '../../lib/typeorm';
import { createDatabase, describeOnEach, queryDirectly, type TestDatabase } from '../support/databases';
import { closedAfterwards, failureOf, kitOn, Note, warnings } from '../support/kit';

const [OLD, NEW] = ['01'.repeat(32), 'fb'.repeat(32)];

describe('LocalMasterKey', () => {
  const bytes = Buffer.from(NEW, 'hex');
  it.each([
    NEW.toUpperCase(),
    ` "${NEW}"\r\n`,
    `0x${NEW}`,
    bytes.toString('base64'),
    `base64:${bytes.toString('base64url')}`,
  ])('reads %j', (pasted) => {
    expect(new LocalMasterKey(pasted).id).toBe(new LocalMasterKey(bytes).id);
  });

  it.each(['', 'a secret phrase', NEW.slice(2), `${NEW}00`, undefined])(
    'refuses %j without quoting it',
    (pasted) => {
      expect(() => new LocalMasterKey(pasted)).toThrow(
        /^GDPR-4001: A local master key is 32 bytes[^f]*or use PassphraseMasterKey\.$/,
      );
    },
  );
});

describeOnEach('master keys', (dialect) => {
  let database: TestDatabase;
  const kitWith = (masterKey?) =>
    kitOn(
      closedAfterwards(
        new TypeOrmCryptoEngine({ database: database.options, masterKey, maxStalenessMs: 20 }),
      ),
    );
  const notes = (count: number, prefix = '') =>
    Array.from({ length: count }, (_, id) => new Note(prefix + id, 'x'));
  const mastersInUse = async () => {
    const rows = await queryDirectly(database.options, `SELECT body FROM gdpr_keys WHERE id <> 'store'`);
    return [...new Set(rows.flatMap(({ body }) => JSON.parse(body).keys.map(({ master }) => master)))].sort();
  };
  beforeEach(async () => {
    database = await createDatabase(dialect);
    onTestFinished(database.drop);
  });

  it('fail at start-up when wrong or missing', async () => {
    const stored = await kitWith(new PassphraseMasterKey('correct horse café')).write('a', 'x');
    for (const wrong of [new PassphraseMasterKey('incorrect horse'), NEW, undefined]) {
      expect((await failureOf(kitWith(wrong).engine.open())).code).toBe('GDPR-5003');
    }
    expect(
      await kitWith(new PassphraseMasterKey('correct horse café'.normalize('NFD'))).read('a', stored),
    ).toBe('x');
  });

  it('bind each key to its row', async () => {
    const { write, engine } = kitWith(OLD);
    const stored = await write('a', 'x');
    await write('b', 'x');
    const { body } = await engine.keys.client.readRow(engine.keys.header.addressOf('a'));
    await engine.keys.client.store.replace({ address: engine.keys.header.addressOf('b'), revision: 2, body });
    expect((await failureOf(kitWith(OLD).read('b', stored))).code).toBe('GDPR-5003');
  });

  it('wrap a store that had none, but not before the rewrap, so that running instances go on', async () => {
    const warned = warnings();
    const [without, withKey] = [kitWith(), kitWith(NEW)];
    await without.engine.open();
    const stored = await withKey.encrypter.encrypt(notes(10));
    expect(warned).toEqual([expect.stringMatching(/no master key yet.*rewrap/)]);
    expect((await without.engine.health()).status).toBe('up');
    stored.push(...(await without.encrypter.encrypt(notes(20).slice(10))));
    expect(await without.read('0', stored[0].text)).toBe('x');

    expect(await withKey.engine.rewrap()).toEqual({ scanned: 20, rewrapped: 20 });
    expect((await without.engine.health()).message).toMatch(/5003.*Add the missing one/);
    expect(await mastersInUse()).toEqual([new LocalMasterKey(NEW).id]);
    expect(await kitWith(NEW).encrypter.decrypt(stored)).toEqual(notes(20));
  });

  it('are changed online and resumably, after which the old one can go', async () => {
    const running = kitWith([OLD, NEW]);
    const stored = await running.encrypter.encrypt(notes(600));
    const stop = new AbortController();
    await failureOf(
      kitWith([NEW, OLD]).engine.rewrap({ signal: stop.signal, onProgress: () => stop.abort() }),
    );
    expect(await mastersInUse()).toHaveLength(2);
    expect((await failureOf(kitWith(NEW).engine.open())).code).toBe('GDPR-5003');
    const [, meanwhile] = await Promise.all([
      kitWith([NEW, OLD]).engine.rewrap(),
      running.encrypter.encrypt(notes(50, 'new-')),
      ...[0, 1, 2].map((id) => running.keys.eraseSubject(id)),
    ]);
    expect(await mastersInUse()).toEqual([new LocalMasterKey(NEW).id]);
    const texts = (await kitWith(NEW).encrypter.decrypt([...stored, ...meanwhile])).map(({ text }) => text);
    expect(texts).toEqual([...Array(3).fill('[erased]'), ...Array(647).fill('x')]);
  });

  it("lose no key to a user's master key that cannot unwrap what it wrapped", async () => {
    const stored = await kitWith(OLD).write('a', 'x');
    const faulty = {
      id: 'kms',
      wrap: async (items) => items.map(() => Buffer.alloc(8)),
      unwrap: async (items) => items.map(() => Buffer.alloc(32)),
    };
    expect((await failureOf(kitWith([faulty, OLD]).engine.rewrap())).message).toMatch(
      /does not give back what it wrapped/,
    );
    expect(await kitWith(OLD).read('a', stored)).toBe('x');
  });
});
