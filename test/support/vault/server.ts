import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { addressOf, describeWith } from '../needs';
import { VaultDouble } from './double';

export type TestVault = Awaited<ReturnType<typeof openVault>>;

export function describeOnEachVault(name: string, suite: (open: () => Promise<TestVault>) => void) {
  describeWith([], `${name} on the double`, () =>
    suite(async () => openVault(await new VaultDouble().start())),
  );
  describeWith('vault', `${name} on a real server`, () => suite(openVault));
}

/** The real dev server if one is named, or else a double. Either is set up through its own API. */
export async function openVault(given?: VaultDouble) {
  const double = given ?? (addressOf('vault') ? undefined : await new VaultDouble().start());
  if (double) return { ...vaultAt(double.address, 'root'), close: () => double.close() };
  return vaultAt(addressOf('vault').replace(/\/$/, ''), process.env.GDPR_TEST_VAULT_TOKEN);
}

export function vaultAt(address: string, token: string) {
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

  async function addPolicy(policy: string, name = newName()) {
    await call('POST', `sys/policies/acl/${name}`, { policy });
    made.push(`sys/policies/acl/${name}`);
    return name;
  }

  async function tokenWith(policy: string, name?: string, settings = {}): Promise<string> {
    const policies = [await addPolicy(policy, name)];
    return (await call('POST', 'auth/token/create', { policies, ...settings })).auth.client_token;
  }

  /** Gives the option `auth` for a new role. The double has one fixed role instead. */
  async function appRoleWith(policy: string, settings: object) {
    const mount = newName();
    await call('POST', `sys/auth/${mount}`, { type: 'approle' });
    made.push(`sys/auth/${mount}`);
    const role = `auth/${mount}/role/app`;
    await call('POST', role, { token_policies: [await addPolicy(policy)], ...settings });
    const roleId: string = (await call('GET', `${role}/role-id`)).data.role_id;
    const secretId: string = (await call('POST', `${role}/secret-id`, {})).data.secret_id;
    return { method: 'approle' as const, mount, roleId, secretId };
  }

  async function close() {
    for (const path of made) await call('DELETE', path);
  }

  return { address, token, call, mount, addPolicy, tokenWith, appRoleWith, close };
}
