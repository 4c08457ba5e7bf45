import { execFileSync } from 'node:child_process';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { VaultCryptoEngine, VaultTransitMasterKey } from '../../lib/engines/vault';
import { temporaryFolder } from '../support/databases';
import { closedAfterwards, failureOf, kitOn, Note, sharedStore } from '../support/kit';
import { DENIED, failure } from '../support/vault/answers';
import { VaultDouble } from '../support/vault/double';
import { openVault, type TestVault } from '../support/vault/server';

describe('the Vault client', () => {
  let double: VaultDouble, vault: TestVault, folder: string;
  const kitWith = (options = {}) =>
    kitOn(
      closedAfterwards(
        new VaultCryptoEngine({ address: double.address, token: 'root', maxStalenessMs: 0, ...options }),
      ),
    );
  const countOf = (pattern: RegExp) => double.requests.filter(({ path }) => pattern.test(path)).length;
  const appRole = (secretId) => ({
    token: undefined,
    auth: { method: 'approle', roleId: 'app', secretId },
  });
  const notes = (length: number) => Array.from({ length }, (_, id) => new Note(id, 'x'));
  beforeEach(async () => {
    folder = temporaryFolder();
    onTestFinished(() => rmSync(folder, { recursive: true }));
    vault = await openVault((double = await new VaultDouble().start()));
    onTestFinished(vault.close);
    await vault.mount('2', 'secret');
    await vault.tokenWith(
      'path "secret/*" { capabilities = ["create", "read", "update", "list"] }',
      'create-only',
    );
  });

  it.each([
    ['403', DENIED],
    ['503', failure(503, 'Vault is sealed')],
    ['a missing mount', failure(404, 'no handler for route "secret/data/x". route entry not found.')],
    ["a proxy's 404", { status: 404 }],
    ['no answer', new Promise<never>(() => undefined)],
  ])('does not read %s as an absent key', async (_name, answer) => {
    const stored = await kitOn(kitWith().engine, { format: 'axon' }).write('a', 'x');
    const { read, write, engine } = kitWith({ timeoutMs: 1000 });
    await engine.open();
    double.requests.length = 0;
    double.interfere = ({ path }) => (/keys\/[\da-f]{32}/.test(path) ? answer : undefined);
    for (const call of [() => read('a', stored), () => write('a', 'y')])
      expect((await failureOf(call)).code).toBe('GDPR-5001');
    expect(countOf(/keys\/[\da-f]{32}/)).toBeLessThanOrEqual(6);
    double.interfere = undefined;
    await expect.poll(() => read('a', stored), { timeout: 10_000 }).toBe('x');
  });

  it('completes a destroy that was cut short when the erasure is repeated', async () => {
    const { write, keys } = kitWith();
    await write('a', 'x');
    double.interfere = ({ path }) => (path.includes('/destroy/') ? failure(500, 'storage') : undefined);
    await failureOf(keys.eraseSubject('a'));
    double.interfere = undefined;
    const { digest } = (await keys.eraseSubject('a')).keys[0];
    expect((await vault.call('GET', `secret/data/gdpr/keys/${digest}?version=1`)).data.data).toBeNull();
  });

  it('keeps a key whose acknowledgement was lost', async () => {
    const { write, engine } = kitWith();
    await engine.open();
    double.interfere = ({ method }, serve) => {
      if (method !== 'POST') return undefined;
      double.interfere = undefined;
      serve();
      return failure(502);
    };
    expect(await kitWith().read('a', await write('a', 'x'))).toBe('x');
  });

  it('bounds its requests, keeps connections alive, and sends the namespace', async () => {
    const before = double.connections;
    double.requests.length = 0;
    await kitWith({ concurrency: 4, namespace: 'team' }).encrypter.encrypt(notes(100));
    expect(double.connections - before).toBeLessThanOrEqual(8);
    expect(new Set(double.requests.map(({ headers }) => headers['x-vault-namespace']))).toEqual(
      new Set(['team']),
    );
  });

  it('renews its token, and logs in once more for all callers when that ends', async () => {
    double.lifetime = { ttl: 2, max: 600 };
    const { write } = kitWith(appRole('<secret_id>'));
    await write('a', 'x');
    await expect.poll(() => countOf(/renew-self/), { timeout: 10_000 }).toBeGreaterThan(0);
    expect(countOf(/login/)).toBe(1);
    double.tokens.clear();
    await Promise.all(notes(30).map(({ id }) => write(id, 'x')));
    expect(countOf(/login/)).toBe(2);
  });

  it("goes on through a token's maximum lifetime", async () => {
    double.lifetime = { ttl: 2, max: 3 };
    const { write, read } = kitWith(appRole('<secret_id>'));
    for (let id = 0; countOf(/login/) < 2; id++, await sleep(50))
      expect(await read(id, await write(id, 'x'))).toBe('x');
  });

  it('renews its token after an outage, although no request comes', async () => {
    double.lifetime = { ttl: 6, max: 600 };
    await kitWith({ ...appRole('<secret_id>'), retries: 0 }).write('a', 'x');
    double.interfere = () => (countOf(/renew-self/) === 1 ? failure(503, 'Vault is sealed') : undefined);
    await expect.poll(() => countOf(/renew-self/), { timeout: 20_000 }).toBeGreaterThan(1);
  });

  it('logs in again after a source of secret ids has hung', async () => {
    const secretIds = [new Promise(() => undefined)];
    const { write } = kitWith({ ...appRole(() => secretIds.pop() ?? '<secret_id>'), timeoutMs: 500 });
    expect((await failureOf(write('a', 'x'))).code).toBe('GDPR-5001');
    await expect.poll(() => write('a', 'x'), { timeout: 20_000 }).toBeDefined();
  });

  it('drops the rest of a batch when one of its requests fails', async () => {
    const { encrypter, engine, write } = kitWith({ concurrency: 1, retries: 0 });
    await engine.open();
    const keyPath = /keys\/[\da-f]{32}/;
    double.interfere = ({ path }) => (keyPath.test(path) ? failure(500, 'storage') : undefined);
    await failureOf(encrypter.encrypt(notes(80)));
    double.interfere = undefined;
    await write('a', 'x');
    expect(countOf(keyPath)).toBeLessThan(10);
  });

  it("ends a transit request at the engine's deadline, though its own is longer", async () => {
    const options = {
      address: double.address,
      token: 'root',
      key: 'master',
      concurrency: 1,
      timeoutMs: 600_000,
    };
    const masterKey = new VaultTransitMasterKey({ ...options, mount: await vault.mount('transit') });
    const { write } = kitOn(closedAfterwards(sharedStore().engine({ masterKey, timeoutMs: 500 })));
    await expect.poll(() => write('a', 'x'), { timeout: 20_000 }).toBeDefined();
    double.interfere = () => new Promise(() => undefined);
    await failureOf(write('b', 'x'));
    double.interfere = undefined;
    await expect.poll(() => write('b', 'x'), { timeout: 20_000 }).toBeDefined();
  });

  it('names a rate limit that lasts', async () => {
    double.interfere = () => failure(429, 'rate limit quota exceeded');
    const { engine } = kitWith({ timeoutMs: 1000 });
    await expect
      .poll(async () => (await failureOf(engine.open())).message, { timeout: 20_000 })
      .toMatch(/5001.*429 rate limit/);
  });

  it('does not repeat a refused login, which would lock the role', async () => {
    const { write } = kitWith(appRole('wrong'));
    for (let round = 0; round < 6; round++)
      expect((await failureOf(write('a', 'x'))).message).toMatch(/refused the login/);
    expect(countOf(/login/)).toBe(1);
  });

  it('logs in with a Kubernetes token, and takes a token that is set later', async () => {
    const tokenFile = join(folder, 'token');
    writeFileSync(tokenFile, 'pod-token\n');
    const stored = await kitWith({
      token: undefined,
      auth: { method: 'kubernetes', role: 'app', tokenFile },
    }).write('a', 'x');
    const { read, engine } = kitWith({ token: 'expired' });
    await failureOf(read('a', stored));
    (engine as VaultCryptoEngine).setToken('root\n');
    expect(await read('a', stored)).toBe('x');
  });

  it('follows a redirect only to an origin that was allowed', async () => {
    const standby = await new VaultDouble().start();
    standby.interfere = ({ path }) => ({ status: 307, headers: { location: double.address + path } });
    double.requests.length = 0;
    expect((await failureOf(kitWith({ address: standby.address }).write('a', 'x'))).message).toMatch(
      /5001.*add it to allowedOrigins/,
    );
    expect(double.requests).toEqual([]);
    const { write, read } = kitWith({ address: standby.address, allowedOrigins: [double.address] });
    expect(await read('a', await write('a', 'x'))).toBe('x');
    await standby.close();
  });

  it('trusts a custom CA, and no other', async () => {
    const request =
      'req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=test -addext subjectAltName=IP:127.0.0.1';
    execFileSync('openssl', request.split(' '), { cwd: folder, stdio: 'ignore' });
    const [key, cert] = ['key', 'cert'].map((name) => readFileSync(join(folder, name)));
    const secure = await new VaultDouble().start({ key, cert });
    secure.mounts.set('secret', double.mounts.get('secret'));
    expect((await failureOf(kitWith({ address: secure.address }).write('a', 'x'))).message).toMatch(
      /self.signed/,
    );
    expect(
      await kitWith().read('a', await kitWith({ address: secure.address, ca: cert }).write('a', 'x')),
    ).toBe('x');
    await secure.close();
  });

  it('sends transit work in batches, and reads a bad item from a newer server too', async () => {
    const shared = sharedStore();
    const kitUnder = (mount: string) =>
      kitOn(
        closedAfterwards(
          shared.engine({
            masterKey: new VaultTransitMasterKey({
              address: double.address,
              token: 'root',
              key: 'master',
              mount,
            }),
          }),
        ),
      );
    await kitUnder(await vault.mount('transit')).encrypter.encrypt(notes(600));
    expect(countOf(/encrypt/)).toBe(4);
    const other = await vault.mount('transit');
    (double.mounts.get(other) as any).failsWholeBatch = false;
    expect((await failureOf(kitUnder(other).engine.open())).code).toBe('GDPR-5003');
  });
});
