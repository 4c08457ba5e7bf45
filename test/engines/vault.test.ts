import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { VaultCryptoEngine, VaultTransitMasterKey } from '../../lib/engines/vault';
import { conformanceChecks } from '../../lib/testing';
import { closedAfterwards, failureOf, kitOn, Note, sharedStore } from '../support/kit';
import { startProxy } from '../support/proxy';
import { describeOnEachVault, type TestVault } from '../support/vault/server';
import { raceTwoProcesses } from '../support/workers';

describeOnEachVault('Vault', (openVault) => {
  let vault: TestVault, proxy;
  const optionsWith = (options) => ({ address: vault.address, token: vault.token, ...options });
  const kitWith = (options) => kitOn(closedAfterwards(new VaultCryptoEngine(optionsWith(options))));
  beforeAll(async () => {
    vault = await openVault();
    proxy = await startProxy(vault.address, 8200);
  });
  afterAll(async () => {
    await proxy.close();
    await vault.close();
  });

  describe.each(['default', 'axon'] as const)(
    'conforms in the %s layout, under the documented policy',
    (layout) => {
      let mount: string, token: string;
      beforeAll(async () => {
        mount = await vault.mount('2');
        const policies = [...readFileSync('docs/engines.md', 'utf8').matchAll(/```hcl\n(.*?)```/gs)];
        token = await vault.tokenWith(
          policies[layout === 'axon' ? 1 : 0][1].replaceAll('secret/', `${mount}/`),
        );
      });
      const createEngine = (options) =>
        new VaultCryptoEngine({ ...options, address: proxy.url, token, mount, layout, prefix: 'gdpr/' });
      for (const { name, run } of conformanceChecks({ createEngine, layout, startOutage: () => proxy.cut() }))
        it(name, run);
    },
  );

  it('keeps every value of 50 first writers in two processes', async () => {
    const mount = await vault.mount('2');
    await raceTwoProcesses(['vault', 'VaultCryptoEngine', optionsWith({ mount })], kitWith({ mount }).read);
  });

  it('leaves no version of an erased key that could be undeleted, and no id in a path', async () => {
    const mount = await vault.mount('2');
    const { write, keys } = kitWith({ mount });
    await write('../canary #1', 'x');
    await keys.rotate('../canary #1');
    const { digest } = (await keys.eraseSubject('../canary #1')).keys[0];
    expect((await vault.call('GET', `${mount}/metadata/gdpr/keys/?list=true`)).data.keys).toEqual([
      digest,
      'store',
    ]);
    await vault.call('POST', `${mount}/undelete/gdpr/keys/${digest}`, { versions: [1, 2] });
    for (const version of [1, 2]) {
      expect(
        (await vault.call('GET', `${mount}/data/gdpr/keys/${digest}?version=${version}`)).data,
      ).toMatchObject({ data: null, metadata: { destroyed: true } });
    }
  });

  it('does not take a secret that was deleted by hand for an erasure', async () => {
    const mount = await vault.mount('2');
    const { write, engine } = kitWith({ mount });
    const stored = await write('a', 'x');
    await vault.call('DELETE', `${mount}/data/gdpr/keys/${engine.keys.header.addressOf('a')}`);
    expect((await failureOf(kitWith({ mount }).read('a', stored))).message).toMatch(/5004.*Undelete it/);
  });

  it('checks the mount and the token at start-up', async () => {
    const [expiring, transit] = [await vault.mount('2'), await vault.mount('transit')];
    await vault.call('POST', `${expiring}/config`, { delete_version_after: '1h' });
    const reasonWith = async (options) => (await failureOf(kitWith(options).engine.open())).message;
    expect(await reasonWith({ mount: 'no-such-mount' })).toMatch(/5005: Vault has no KV mount/);
    expect(await reasonWith({ mount: transit })).toMatch(/5005: Vault has no KV mount/);
    expect(await reasonWith({ mount: expiring })).toMatch(/delete_version_after/);
    expect(await reasonWith({ mount: expiring, token: 'bogus' })).toMatch(/5001.*403/);
  });

  it('uses no key that would expire, also on a retry and with no right to read the settings', async () => {
    const mount = await vault.mount('2');
    await vault.call('POST', `${mount}/config`, { delete_version_after: '1h' });
    const token = await vault.tokenWith(`path "${mount}/data/*" { capabilities = ["create", "read"] }`);
    const { write } = kitWith({ mount, token, layout: 'axon', prefix: 'java/' });
    for (let tries = 0; tries < 3; tries++)
      expect((await failureOf(write('a', 'x'))).message).toMatch(/delete_version_after/);
  });

  it('creates keys on KV v1 only after an opt-in', async () => {
    const mount = await vault.mount('1');
    expect((await failureOf(kitWith({ mount }).write('a', 'x'))).message).toMatch(/allowUnsafeKvV1/);
    const { write, read, keys } = kitWith({ mount, allowUnsafeKvV1: true });
    const stored = await write('a', 'x');
    expect(await kitWith({ mount }).read('a', stored)).toBe('x');
    expect((await keys.verifyLedger(await keys.eraseSubject('a'))).valid).toBe(true);
    expect(await read('a', stored)).toBe('[erased]');
  });

  it.each(['1', '2'] as const)("reads a Java application's secret on KV v%s", async (version) => {
    const mount = await vault.mount(version);
    const path = `${mount}/${version === '2' ? 'data/' : ''}java/a%40b`;
    await vault.call('POST', path, { data: { key: 'AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=' } });
    const { read, write, keys } = kitWith({ mount, layout: 'axon', prefix: 'java/' });
    expect(await read('a@b', 'CAEVBAMCARoQA8fRow/D2fT/YwNAiLL5QSGF1KZdQX2FJyll6EXZgwe3kA==')).toBe(
      'John Doe',
    );
    expect((await failureOf(write('../outside', 'x'))).code).toBe('GDPR-6001');
    await keys.deleteKey('a@b');
    expect(await vault.call('GET', path)).toEqual({ status: 404, errors: [] });
  });

  it('wraps keys with a transit key, through its rotation', async () => {
    const [shared, mount] = [sharedStore(), await vault.mount('transit')];
    const kitUnder = (options) =>
      kitOn(
        closedAfterwards(
          shared.engine({
            masterKey: new VaultTransitMasterKey(optionsWith({ key: 'master', ...options })),
          }),
        ),
      );
    const notes = () => Array.from({ length: 450 }, (_, id) => new Note(id, 'x'));
    const stored = await kitUnder({ mount }).encrypter.encrypt(notes());
    await vault.call('POST', `${mount}/keys/master/rotate`, {});
    expect(await kitUnder({ mount }).encrypter.decrypt(stored)).toEqual(notes());
    expect((await failureOf(kitUnder({ mount: await vault.mount('transit') }).engine.open())).code).toBe(
      'GDPR-5003',
    );
  });
});
