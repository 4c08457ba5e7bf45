import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { VaultDouble } from './double';

const { GDPR_TEST_VAULT_ADDR: realAddress, GDPR_TEST_VAULT_TOKEN: realToken } = process.env;

export const VAULT_KIND = realAddress && realToken ? 'a real server' : 'the double';
export type TestVault = Awaited<ReturnType<typeof openVault>>;

/** The real dev server if one is named, or else a double. Either is set up through its own API. */
export async function openVault(given?: VaultDouble) {
  const double = given ?? (VAULT_KIND === 'the double' ? await new VaultDouble().start() : undefined);
  const [address, token] = double ? [double.address, 'root'] : [realAddress.replace(/\/$/, ''), realToken];
  const made: string[] = [];
  const newName = () => `gdpr-test-${randomBytes(6).toString('hex')}`;

  async function call(method: string, path: string, body?: object) {
    const response = await fetch(`${address}/v1/${path}`, {
      method,
      headers: { 'x-vault-token': token },
      body: body && JSON.stringify(body),
    });
    return { status: response.status, ...JSON.parse((await response.text()) || '{}') };
  }

  async function mount(kind: '1' | '2' | 'transit', name = newName()) {
    await call(
      'POST',
      `sys/mounts/${name}`,
      kind === 'transit' ? { type: kind } : { type: 'kv', options: { version: kind } },
    );
    made.push(`sys/mounts/${name}`);
    if (kind === 'transit') await call('POST', `${name}/keys/master`, { derived: true });
    // A new KV v2 mount refuses calls for a moment.
    for (
      let tries = 0;
      kind === '2' && tries < 100 && (await call('GET', `${name}/data/ready`)).status !== 404;
      tries++
    )
      await sleep(100);
    return name;
  }

  async function tokenWith(policy: string, name = newName()): Promise<string> {
    await call('POST', `sys/policies/acl/${name}`, { policy });
    made.push(`sys/policies/acl/${name}`);
    return (await call('POST', 'auth/token/create', { policies: [name] })).auth.client_token;
  }

  async function close() {
    if (double) return double.close();
    for (const path of made) await call('DELETE', path);
  }

  return { address, token, call, mount, tokenWith, close };
}
