// What the double does not model, and so only a real server can show.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { VaultCryptoEngine, VaultTransitMasterKey } from '../../lib/engines/vault';
import { TypeOrmCryptoEngine } from '../../lib/typeorm';
import { createDatabase } from '../support/databases';
import { closedAfterwards, failureOf, kitOn } from '../support/kit';
import { describeWith } from '../support/needs';
import { openVault, type TestVault } from '../support/vault/server';

describeWith('vault', 'a real Vault server', () => {
  let vault: TestVault;
  beforeAll(async () => void (vault = await openVault()));
  afterAll(() => vault.close());

  const kitWith = (options) =>
    kitOn(closedAfterwards(new VaultCryptoEngine({ address: vault.address, ...options })));

  it('keeps keys on a mount with a nested path that requires check-and-set', async () => {
    const mount = await vault.mount('2', `gdpr-test-${randomUUID()}/team/keys`);
    await vault.call('POST', `${mount}/config`, { cas_required: true, max_versions: 1 });
    const { write, keys } = kitWith({ mount, token: vault.token });
    const { read } = kitWith({ mount, token: vault.token, maxStalenessMs: 0 });
    const stored = await write('a', 'x');
    await keys.rotate('a');
    expect(await read('a', stored)).toBe('x');
    await keys.eraseSubject('a');
    expect(await read('a', stored)).toBe('[erased]');
  });

  describe('with AppRole', () => {
    async function kitForRole(settings: object, changes = {}) {
      const mount = await vault.mount('2');
      const policy = `path "${mount}/*" { capabilities = ["create", "read", "update", "list"] }`;
      const auth = await vault.appRoleWith(policy, settings);
      const counted = { logins: 0 };
      const secretId = () => (counted.logins++, auth.secretId);
      const kit = kitWith({ mount, auth: { ...auth, secretId, ...changes } });
      return { ...kit, counted, authMount: auth.mount };
    }

    // The three mostly wait, so they do that together.
    it('renews a token for a single-use secret id, and goes on through the end of other tokens', async () => {
      const renewed = async () => {
        const { write, read, counted } = await kitForRole({ token_ttl: 12, secret_id_num_uses: 1 });
        await write('a', 'x');
        await sleep(13_000);
        expect([await read('b', await write('b', 'y')), counted.logins]).toEqual(['y', 1]);
      };
      const replaced = async (settings: object) => {
        const { write, read, counted } = await kitForRole({ token_ttl: 2, ...settings });
        for (let id = 0; counted.logins < 3; id++, await sleep(50))
          expect(await read(id, await write(id, 'x'))).toBe('x');
      };
      await Promise.all([renewed(), replaced({ token_max_ttl: 3 }), replaced({ token_type: 'batch' })]);
    });

    it('logs in once more for all callers when its token is revoked', async () => {
      const { write, counted, authMount } = await kitForRole({ token_ttl: 600 });
      await write('a', 'x');
      await vault.call('POST', `sys/leases/revoke-prefix/auth/${authMount}/login`, { sync: true });
      await Promise.all(Array.from({ length: 30 }, (_, id) => write(id, 'x')));
      expect(counted.logins).toBe(2);
    });

    it('names a wrong secret id as the cause', async () => {
      const { write } = await kitForRole({}, { secretId: 'wrong' });
      expect((await failureOf(write('a', 'x'))).message).toMatch(/5005: Vault refused the login/);
    });
  });

  describe.each([
    ['a plain', {}],
    ['a derived', { derived: true }],
  ])('with %s transit key, under the documented policy', (_name, settings) => {
    async function transit() {
      const [{ options: database, drop }, mount] = [
        await createDatabase('sqlite'),
        await vault.mount('transit'),
      ];
      onTestFinished(drop);
      await vault.call('POST', `${mount}/keys/shop`, settings);
      const token = await vault.tokenWith(
        ['encrypt', 'decrypt']
          .map((action) => `path "${mount}/${action}/shop" { capabilities = ["update"] }`)
          .join('\n'),
      );
      const keyNamed = (id: string) =>
        new VaultTransitMasterKey({ address: vault.address, token, mount, key: 'shop', id });
      return {
        keyNamed,
        kitUnder: (...ids: string[]) =>
          kitOn(closedAfterwards(new TypeOrmCryptoEngine({ database, masterKey: ids.map(keyNamed) }))),
        administer: (path: string, body = {}) => vault.call('POST', `${mount}/keys/shop/${path}`, body),
      };
    }

    it('unwraps a key only for its own row, and the rest of a batch all the same', async () => {
      const masterKey = (await transit()).keyNamed('first');
      onTestFinished(() => masterKey.close());
      const [bytes, context] = [Buffer.from('key'), Buffer.from('row')];
      const [wrapped] = await masterKey.wrap([{ bytes, context }]);
      expect(
        await masterKey.unwrap([
          { bytes: wrapped, context: Buffer.from('another row') },
          { bytes: Buffer.from('vault:v1:AAAA'), context },
          { bytes: wrapped, context },
        ]),
      ).toEqual([undefined, undefined, bytes]);
    });

    it('can retire an old version after a rewrap under a new id', async () => {
      const { kitUnder, administer } = await transit();
      const stored = await kitUnder('first').write('a', 'x');
      await administer('rotate');
      expect(await kitUnder('second', 'first').engine.rewrap()).toEqual({ scanned: 1, rewrapped: 1 });
      await administer('config', { min_decryption_version: 2 });
      expect(await kitUnder('second').read('a', stored)).toBe('x');
    });

    it('fails, and reads nobody as erased, while a version is retired too early', async () => {
      const { kitUnder, administer } = await transit();
      const stored = await kitUnder('first').write('a', 'x');
      await administer('rotate');
      await administer('config', { min_decryption_version: 2 });
      expect((await failureOf(kitUnder('first').read('a', stored))).code).toBe('GDPR-5003');
      await administer('config', { min_decryption_version: 1 });
      expect(await kitUnder('first').read('a', stored)).toBe('x');
    });
  });
});
