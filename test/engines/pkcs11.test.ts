import { randomUUID } from 'node:crypto';
import { createRequire } from 'node:module';
import { beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { Pkcs11CryptoEngine, Pkcs11MasterKey } from '../../lib/engines/pkcs11';
import { conformanceChecks } from '../../lib/testing';
import { closedAfterwards, failureOf, kitOn, Note, sharedStore } from '../support/kit';
import { describeWith } from '../support/needs';
import { createToken } from '../support/softhsm';
import { raceTwoProcesses, startWorker } from '../support/workers';

describeWith('softhsm', 'PKCS#11 on SoftHSM2', () => {
  const pkcs11js = createRequire(import.meta.url)('pkcs11js');
  let token: ReturnType<typeof createToken>;
  const kitWith = (options = {}) =>
    kitOn(closedAfterwards(new Pkcs11CryptoEngine({ ...token.options, ...options })));
  beforeEach(() => {
    token = createToken();
    onTestFinished(token.remove);
  });

  /** A session of the test's own, beside those of an open engine. */
  function directly() {
    const api = new pkcs11js.PKCS11();
    api.load(token.options.library);
    const [slot] = api.C_GetSlotList(true);
    const session = api.C_OpenSession(slot, pkcs11js.CKF_SERIAL_SESSION | pkcs11js.CKF_RW_SESSION);
    const find = (template) => {
      api.C_FindObjectsInit(session, template);
      const found = api.C_FindObjects(session, 1000);
      api.C_FindObjectsFinal(session);
      return found;
    };
    const attribute = (object, type) => api.C_GetAttributeValue(session, object, [{ type }])[0].value;
    return {
      api,
      slot,
      session,
      find,
      attribute,
      keys: () => find([{ type: pkcs11js.CKA_CLASS, value: pkcs11js.CKO_SECRET_KEY }]),
    };
  }

  describe('conforms', () => {
    const createEngine = (options) => new Pkcs11CryptoEngine({ ...options, ...token.options });
    for (const { name, run } of conformanceChecks({ createEngine })) it(name, run);
  });

  it('keeps every value of 50 first writers in two processes', () =>
    raceTwoProcesses(['pkcs11', 'Pkcs11CryptoEngine', token.options], kitWith().read));

  it('is set up once by processes that start together', async () => {
    const workers = await Promise.all(
      ['a', 'b', 'c'].map((id) =>
        startWorker(['pkcs11', 'Pkcs11CryptoEngine', token.options], 'write', [id]),
      ),
    );
    const written = (await Promise.all(workers.map((worker) => worker.run()))).flat();
    const { read } = kitWith();
    for (const { id, text } of written) expect(await read(id, text)).toBe(`text of ${id}`);
  });

  it('makes keys that cannot be extracted, under labels with no id', async () => {
    await kitWith().write('canary', 'x');
    const { keys, find, attribute } = directly();
    expect(keys()).toHaveLength(1);
    expect(() => attribute(keys()[0], pkcs11js.CKA_VALUE)).toThrow(/SENSITIVE/);
    expect([...attribute(keys()[0], pkcs11js.CKA_NEVER_EXTRACTABLE)]).toEqual([1]);
    expect(
      find([])
        .map((object) => attribute(object, pkcs11js.CKA_LABEL))
        .join(),
    ).not.toContain('canary');
  });

  it('decrypts with each of several keys under one label, and destroys them all', async () => {
    const { write, read, keys, engine } = kitWith();
    const stored = [await write('a', 'first')];
    await keys.rotate('a');
    stored.push(await write('a', 'second'));
    // What a writer that crashed before it stored its record leaves behind.
    await (engine.keys.client.store as any).keyFactory.generate(
      [{ address: engine.keys.header.addressOf('a'), generation: { id: 'abcdef012345' } }],
      32,
    );
    const hsm = directly();
    expect(new Set(hsm.keys().map((key) => String(hsm.attribute(key, pkcs11js.CKA_LABEL)))).size).toBe(1);
    expect([hsm.keys().length, await read('a', stored[0]), await read('a', stored[1])]).toEqual([
      3,
      'first',
      'second',
    ]);
    await keys.eraseSubject('a');
    expect(hsm.keys()).toEqual([]);
  });

  it('runs 100 operations at once, also after it lost its sessions', async () => {
    const { write, read } = kitWith();
    const texts = Array.from({ length: 100 }, (_, index) => 'x'.repeat(index));
    const roundTrips = () =>
      Promise.all(texts.map(async (text, index) => read(index % 5, await write(index % 5, text))));
    expect(await roundTrips()).toEqual(texts);
    const { api, slot } = directly();
    api.C_CloseAllSessions(slot);
    expect(await roundTrips()).toEqual(texts);
  });

  it('logs in again after a logout, and does not read the token as empty', async () => {
    const { write, read, keys } = kitWith({ maxStalenessMs: 0 });
    const stored = await write('a', 'x');
    const { api, session } = directly();
    api.C_Logout(session);
    expect([await keys.isErased('a'), await read('a', stored)]).toEqual([false, 'x']);
  });

  it('destroys the key when the write of its tombstone was repeated', async () => {
    const { engine, write, keys } = kitWith();
    await write('a', 'x');
    const { pool } = engine.keys.client.store as any;
    const call = pool.call.bind(pool);
    pool.call = async (...args) => (args[2] === 'gdpr:key' && (await call(...args)), call(...args));
    await keys.eraseSubject('a');
    expect(directly().keys()).toEqual([]);
  });

  it('lets two applications in one process close independently', async () => {
    const [first, second] = [kitWith(), kitWith()];
    const stored = await first.write('a', 'x');
    await second.engine.open();
    await first.engine.close();
    expect(await second.read('a', stored)).toBe('x');
  });

  it('throws on altered ciphertext, and on a key that vanished with no erasure', async () => {
    const { write, read } = kitWith();
    const stored = await write('a', Buffer.from('x'));
    expect(
      (
        await failureOf(
          read(
            'a',
            stored.map((byte, at) => (at === stored.length - 1 ? byte ^ 1 : byte)),
          ),
        )
      ).code,
    ).toBe('GDPR-6003');
    const { api, session, keys } = directly();
    api.C_DestroyObject(session, keys()[0]);
    expect((await failureOf(read('a', stored))).code).toBe('GDPR-5004');
  });

  it.each([
    [{ pin: '0000' }, /refused the PIN/],
    [{ tokenLabel: 'other' }, /Check the option tokenLabel/],
    [{ library: '/nowhere.so' }, /Check the option library/],
  ])('names the fault in %o', async (options, reason) => {
    expect((await failureOf(kitWith(options).engine.open())).message).toMatch(reason);
  });

  it('fails its self-test on a token whose GCM does not work', async () => {
    token.remove();
    token = createToken('slots.mechanisms = CKM_AES_KEY_GEN,CKM_AES_CBC_PAD');
    expect((await failureOf(kitWith().engine.open())).message).toMatch(
      /self-test \(CKR_MECHANISM_INVALID\).*96-bit nonce/,
    );
  });

  it('keeps both keys when two writers could not see each other, and erases both', async () => {
    const [first, second] = [kitWith(), kitWith()];
    const stored = [await first.write('a', 'first')];
    const { api, session, find, keys } = directly();
    const rename = (from: string, to: string) => {
      const [record] = find([{ type: pkcs11js.CKA_APPLICATION, value: from }]);
      const types = [pkcs11js.CKA_CLASS, pkcs11js.CKA_TOKEN, pkcs11js.CKA_LABEL, pkcs11js.CKA_VALUE];
      const attributes = api.C_GetAttributeValue(
        session,
        record,
        types.map((type) => ({ type })),
      );
      api.C_CreateObject(session, [...attributes, { type: pkcs11js.CKA_APPLICATION, value: to }]);
      api.C_DestroyObject(session, record);
    };
    const name = `gdpr:${first.engine.keys.header.addressOf('a')}`;
    rename(name, 'unseen');
    stored.push(await second.write('a', 'second'));
    rename('unseen', name);
    await first.keys.rotate('a');
    const readAll = () => Promise.all(stored.map((value) => first.read('a', value)));
    expect([keys().length, ...(await readAll())]).toEqual([3, 'first', 'second']);
    await first.keys.eraseSubject('a');
    expect([keys().length, ...(await readAll())]).toEqual([0, '[erased]', '[erased]']);
  });

  it('wraps any number of keys with one key on the token', async () => {
    const shared = sharedStore();
    const kitUnder = (keyLabel) =>
      kitOn(
        closedAfterwards(
          shared.engine({ masterKey: new Pkcs11MasterKey({ ...token.options, keyLabel, id: 'hsm' }) }),
        ),
      );
    const notes = () => Array.from({ length: 300 }, (_, id) => new Note(id, 'x'));
    const stored = await kitUnder('master').encrypter.encrypt(notes());
    expect(await kitUnder('master').encrypter.decrypt(stored)).toEqual(notes());
    expect((await failureOf(kitUnder(randomUUID()).engine.open())).code).toBe('GDPR-5003');
    expect(directly().keys()).toHaveLength(1);
  });
});
