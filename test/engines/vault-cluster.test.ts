import { generateKeyPairSync, sign } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { rootCertificates } from 'node:tls';
import { afterAll, beforeAll, expect, it, onTestFinished, vi } from 'vitest';
import { VaultCryptoEngine } from '../../lib/engines/vault';
import { temporaryFolder } from '../support/databases';
import { closedAfterwards, failureOf, kitOn, Note } from '../support/kit';
import { describeWith } from '../support/needs';
import { startCluster, type TestCluster } from '../support/vault/cluster';
import { type TestVault, vaultAt } from '../support/vault/server';

const eventually = { timeout: 60_000 };
const documentedPolicy = (mount: string) =>
  /```hcl\n(.*?)```/s.exec(readFileSync('docs/engines.md', 'utf8'))[1].replaceAll('secret/', `${mount}/`);

describeWith('vaultProgram', 'a Vault cluster of three nodes', () => {
  let cluster: TestCluster,
    vault: TestVault,
    cleanUp: () => Promise<void>,
    afterTwoPeriods: Promise<string[]>;
  beforeAll(async () => {
    cluster = await startCluster((given) => (cleanUp = given));
    vault = vaultAt((await cluster.leader()).address, cluster.token);
    await vault.call('POST', 'sys/auth/token/tune', { max_lease_ttl: '9s', default_lease_ttl: '9s' });
    // This mostly waits, so it runs beside the first tests.
    afterTwoPeriods = Promise.all(['9s', '1h'].map(readAfterIdling));
  });
  afterAll(() => cleanUp());

  async function readAfterIdling(period: string) {
    const mount = await vault.mount('2');
    const token = await vault.tokenWith(documentedPolicy(mount), undefined, {
      period,
      no_default_policy: true,
    });
    const { write, read, engine } = kitOn(new VaultCryptoEngine({ address: vault.address, mount, token }));
    // With just one renewal, the token would last for 15 seconds.
    return write('a', 'x')
      .then((stored) => sleep(16_000, stored))
      .then((stored) => read('a', stored))
      .catch(({ message }) => message)
      .finally(() => engine.close());
  }

  const kitWith = (options) =>
    kitOn(
      closedAfterwards(new VaultCryptoEngine({ address: vault.address, token: vault.token, ...options })),
    );

  it('serves more cold keys than its rate limit allows at once', async () => {
    const mount = await vault.mount('2');
    const notes = () => Array.from({ length: 150 }, (_, id) => new Note(id, 'x'));
    const stored = await kitWith({ mount }).encrypter.encrypt(notes());
    await vault.call('POST', 'sys/quotas/rate-limit/keys', { path: `${mount}/`, rate: 50 });
    expect(await kitWith({ mount, timeoutMs: 60_000 }).encrypter.decrypt(stored)).toEqual(notes());
  });

  it('works with a token that may not renew itself, and warns that it will expire', async () => {
    const mount = await vault.mount('2');
    const policy = documentedPolicy(mount).replace(/.*auth\/token.*/g, '');
    const token = await vault.tokenWith(policy, undefined, { no_default_policy: true });
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => undefined);
    onTestFinished(() => warn.mockRestore());
    await kitWith({ mount, token }).write('a', 'x');
    await expect.poll(() => warn.mock.calls.join(), eventually).toMatch(/auth\/token\/renew-self/);
  });

  it('is out of order while it cannot reach the Kubernetes API, and logs in soon after', async () => {
    const [mount, pod] = [await vault.mount('2'), await startKubernetes()];
    await vault.call('POST', 'sys/auth/kubernetes', { type: 'kubernetes' });
    await vault.call('POST', 'auth/kubernetes/config', {
      kubernetes_host: pod.apiAddress,
      kubernetes_ca_cert: rootCertificates[0],
      disable_local_ca_jwt: true,
    });
    await vault.call('POST', 'auth/kubernetes/role/shop', {
      bound_service_account_names: 'shop',
      bound_service_account_namespaces: 'default',
      token_policies: await vault.addPolicy(documentedPolicy(mount)),
    });
    const kitFor = (role: string) =>
      kitWith({ mount, token: undefined, auth: { method: 'kubernetes', role, tokenFile: pod.tokenFile } });
    const { write } = kitFor('shop');
    expect((await failureOf(write('a', 'x'))).message).toMatch(/5001.*Kubernetes API/);
    pod.isApiUp = true;
    await expect.poll(() => write('a', 'x'), { timeout: 14_000 }).toBeDefined();
    expect((await failureOf(kitFor('no-such-role').write('a', 'x'))).code).toBe('GDPR-5005');
  });

  it('renews periodic tokens under the documented policy alone, also where it caps their period', async () => {
    expect(await afterTwoPeriods).toEqual(['x', 'x']);
  });

  it('reports only outages, and loses nothing, while its leader steps down and the next one is killed', async () => {
    const mount = await vault.mount('2');
    const kits = cluster.nodes.map(({ address }) =>
      kitWith({ address, mount, maxStalenessMs: 0, timeoutMs: 3000 }),
    );
    for (const { engine } of kits)
      await expect.poll(async () => (await engine.health()).status, eventually).toBe('up');
    const acknowledged: { node: number; id: string; stored: string; text: string }[] = [];
    const failures = new Set<string>();
    let isRunning = true;
    const load = kits.map(async ({ write, keys }, node) => {
      for (let serial = 0; isRunning; serial++, await sleep(20)) {
        const [id, erases] = [`${node}-${serial}`, serial % 5 === 0];
        try {
          const stored = await write(id, 'x');
          if (erases) await keys.eraseSubject(id);
          acknowledged.push({ node, id, stored, text: erases ? '[erased]' : 'x' });
        } catch (error) {
          failures.add(error.code === 'GDPR-5001' ? 'outage' : error.message);
        }
      }
    });
    const untilServing = (count: number, since = acknowledged.length) =>
      expect
        .poll(() => new Set(acknowledged.slice(since).map(({ node }) => node)).size, eventually)
        .toBe(count);

    await untilServing(3);
    const first = await cluster.leader();
    await vaultAt(first.address, cluster.token).call('POST', 'sys/step-down', {});
    const second = await cluster.leader(first);
    await untilServing(3);
    await second.kill();
    const third = await cluster.leader(second);
    await untilServing(2);
    isRunning = false;
    await Promise.all(load);

    expect([...failures]).toEqual(['outage']);
    const { encrypter, keys } = kitWith({ address: third.address, mount });
    const notes = await encrypter.decrypt(acknowledged.map(({ id, stored }) => new Note(id, stored)));
    expect(notes).toEqual(acknowledged.map(({ id, text }) => new Note(id, text)));
    expect((await keys.verifyLedger()).valid).toBe(true);
  });
});

/** A pod's token file, and a stand-in for the API that Vault asks about the token. The API starts out down. */
async function startKubernetes() {
  const folder = temporaryFolder();
  const pod = { isApiUp: false, apiAddress: '', tokenFile: join(folder, 'token') };
  const review = {
    status: { authenticated: true, user: { username: 'system:serviceaccount:default:shop', uid: '1' } },
  };
  const api = createServer((request, response) => {
    request.resume();
    response.writeHead(pod.isApiUp ? 200 : 503).end(pod.isApiUp ? JSON.stringify(review) : '{}');
  });
  await once(api.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    api.close().closeAllConnections();
    rmSync(folder, { recursive: true });
  });
  pod.apiAddress = `http://127.0.0.1:${(api.address() as any).port}`;

  const account = { namespace: 'default', serviceaccount: { name: 'shop', uid: '1' } };
  const signed = [{ alg: 'RS256' }, { iss: 'kubernetes/serviceaccount', 'kubernetes.io': account }]
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.');
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  writeFileSync(
    pod.tokenFile,
    `${signed}.${sign('sha256', Buffer.from(signed), privateKey).toString('base64url')}`,
  );
  return pod;
}
