import { execFileSync } from 'node:child_process';
import { dirname, join } from 'node:path';
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest';
import { Pkcs11MasterKey } from '../../lib/engines/pkcs11';
import { VaultTransitMasterKey } from '../../lib/engines/vault';
import { AwsKmsMasterKey, EnvelopeMasterKey, GoogleKmsMasterKey } from '../../lib/kms';
import { TypeOrmCryptoEngine } from '../../lib/typeorm';
import { createDatabase, type Dialect, describeOnEach } from '../support/databases';
import { closedAfterwards, failureOf, kitOn } from '../support/kit';
import { startMoto } from '../support/kms/aws';
import { googleKeyName, startCloudKms } from '../support/kms/google';
import { notes, watchedKey } from '../support/kms/kit';
import { addressOf, describeWith } from '../support/needs';
import { createToken } from '../support/softhsm';
import { openVault } from '../support/vault/server';

async function keyDatabase(dialect: Dialect) {
  const { options, url, drop } = await createDatabase(dialect);
  onTestFinished(drop);
  const start = (masterKey) =>
    kitOn(closedAfterwards(new TypeOrmCryptoEngine({ database: options, masterKey, maxStalenessMs: 20 })));
  return { url, start };
}

async function expectRotation(dialect: Dialect, newKey: () => any) {
  const { start } = await keyDatabase(dialect);
  const stored = await start(new EnvelopeMasterKey(newKey())).encrypter.encrypt(notes(20));
  expect((await start(new EnvelopeMasterKey(newKey())).engine.rewrap()).rewrapped).toBe(20);
  expect(await start(new EnvelopeMasterKey(newKey())).encrypter.decrypt(stored)).toEqual(notes(20));
}

describeOnEach('an envelope', (dialect) =>
  it('stores and rotates its branch key', () => expectRotation(dialect, watchedKey)),
);

describeWith('softhsm', 'an envelope around an HSM', () =>
  it('stores and rotates its branch key', () => {
    const { options, remove } = createToken();
    onTestFinished(remove);
    return expectRotation('sqlite', () => new Pkcs11MasterKey({ ...options, keyLabel: 'master' }));
  }),
);

describeWith('moto', 'moving between master keys', () => {
  let moto: Awaited<ReturnType<typeof startMoto>>;
  beforeAll(async () => void (moto = await startMoto()));
  afterAll(() => moto?.stop());

  it('goes from a local key to AWS and on to Google while an instance reads, writes and erases', async () => {
    const [keyId, client] = [await moto.newKey(), (await startCloudKms()).client()];
    const local = () => '01'.repeat(32);
    const aws = () => new AwsKmsMasterKey({ client: moto.admin, keyId });
    const google = () => new GoogleKmsMasterKey({ client, keyName: googleKeyName() });
    const { start } = await keyDatabase('sqlite');
    const stored = await start(local()).encrypter.encrypt(notes(50));
    const expected = stored.map(() => 'x');

    for (const [next, present] of [
      [aws, local],
      [google, aws],
    ]) {
      const running = start([next(), present()]);
      let isMoving = true;
      const moved = start([next(), present()])
        .engine.rewrap()
        .finally(() => (isMoving = false));
      await running.keys.eraseSubject(stored[expected.indexOf('x')].id);
      expected[expected.indexOf('x')] = '[erased]';
      do {
        const [note] = await running.encrypter.encrypt(notes(1, `new-${stored.length}-`));
        expect(await running.read(note.id, note.text)).toBe('x');
        stored.push(note);
        expected.push('x');
        await new Promise(setImmediate);
      } while (isMoving);
      await moved;
      const read = await start(next()).encrypter.decrypt(stored, { copy: true });
      expect(read.map(({ text }) => text)).toEqual(expected);
    }
  });
});

describeWith(['postgres', 'initdb', 'vault'], 'retiring a master key', () => {
  const run = (program: string, args: string[], input?: Buffer) =>
    execFileSync(join(dirname(addressOf('initdb')), program), args, { input });

  it('makes an earlier pg_dump of the key store useless, which rotating the branch key does not', async () => {
    const vault = await openVault();
    onTestFinished(vault.close);
    const { address, token, call } = vault;
    const mount = await vault.mount('transit');
    await call('POST', `${mount}/keys/next`, { derived: true });
    const key = (name: string, options = {}) =>
      new EnvelopeMasterKey(new VaultTransitMasterKey({ address, token, mount, key: name }), options);

    const [live, restored] = [await keyDatabase('postgres'), await keyDatabase('postgres')];
    const { write, keys } = live.start(key('master'));
    const [erased, kept] = [await write('erased', 'x'), await write('kept', 'x')];
    run('psql', ['--quiet', '--set=ON_ERROR_STOP=1', restored.url], run('pg_dump', [live.url]));
    await keys.eraseSubject('erased');

    await live.start(key('master')).engine.rewrap();
    expect(await restored.start(key('master')).read('erased', erased)).toBe('x');

    await live.start([key('next'), key('master')]).engine.rewrap();
    await call('POST', `${mount}/keys/master/config`, { deletion_allowed: true });
    await call('DELETE', `${mount}/keys/master`);
    for (const attempt of [key('master'), key('next'), key('next', { id: key('master').id })])
      expect((await failureOf(restored.start(attempt).read('erased', erased))).code).toBe('GDPR-5003');
    const { read } = live.start(key('next'));
    expect([await read('erased', erased), await read('kept', kept)]).toEqual(['[erased]', 'x']);
  });
});
