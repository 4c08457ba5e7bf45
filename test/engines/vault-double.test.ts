import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { VaultDouble } from '../support/vault/double';
import { openVault } from '../support/vault/server';

const { exchanges } = JSON.parse(readFileSync('test/fixtures/vault-exchanges.json', 'utf8'));

/** Turns what differs on each run into a matcher. */
function loosened(recorded: unknown) {
  return JSON.parse(JSON.stringify(recorded), (key, value) => {
    if (key === 'ciphertext')
      return expect.stringMatching(new RegExp(`^${value.slice(0, 9)}.{${value.length - 9}}$`));
    if (key === 'uuid' || key === 'description') return expect.any(String);
    return /^<\w+>$/.test(value) ? expect.stringMatching(/./) : value;
  });
}

it('the Vault double answers as the recorded server did', async () => {
  const double = await new VaultDouble().start();
  const vault = await openVault(double);
  for (const [kind, name] of [
    ['2', 'secret'],
    ['1', 'old'],
    ['transit', 'transit'],
  ] as const)
    await vault.mount(kind, name);
  const policy = ['secret', 'old']
    .map((mount) => `path "${mount}/*" { capabilities = ["create", "read", "delete"] }`)
    .join('\n');
  const tokens = {
    root: 'root',
    bogus: 'bogus',
    'create-only': await vault.tokenWith(policy, 'create-only'),
    approle: '',
  };
  let [time, ciphertext] = [0, ''];
  double.clock = () => time;
  for (const { what, request, response } of exchanges) {
    if (/^renew|^expired/.test(what)) time += 2000;
    double.isSealed = what === 'sealed';
    const answer = await fetch(double.address + request.path, {
      method: request.method,
      headers: tokens[request.token] ? { 'x-vault-token': tokens[request.token] } : {},
      body: request.body && JSON.stringify(request.body).replace(/vault:v1:[^"]+/g, ciphertext),
    });
    const body = JSON.parse((await answer.text()) || 'null');
    expect({ status: answer.status, body }, what).toEqual(loosened(response));
    ciphertext ||= body?.data?.batch_results?.[0].ciphertext ?? '';
    tokens.approle ||= body?.auth?.client_token ?? '';
  }
  expect(exchanges).toHaveLength(47);
  await vault.close();
});
