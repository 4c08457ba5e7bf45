import { expect, it, onTestFinished, vi } from 'vitest';
import { InMemoryCryptoEngine } from '../../lib/core';
import { Pkcs11CryptoEngine } from '../../lib/engines/pkcs11';
import { mergeBodies } from '../../lib/engines/pkcs11/twin-records';
import { VaultCryptoEngine } from '../../lib/engines/vault';
import { TypeOrmCryptoEngine } from '../../lib/typeorm';
import { createDatabase, describeOnEach } from '../support/databases';
import { closedAfterwards } from '../support/kit';
import { describeWith } from '../support/needs';
import { createToken } from '../support/softhsm';
import { describeOnEachVault } from '../support/vault/server';
import { inDays, lifeOn, PAST } from './kit';

const NAME = 'takes subjects through every state, with two instances that race';
const options = { maxStalenessMs: 0 };

async function liveThrough(createEngine: () => any) {
  const [one, other] = [lifeOn(closedAfterwards(createEngine())), lifeOn(closedAfterwards(createEngine()))];
  await one.engine.open();
  await one.keys.hold('held', { reason: 'Prüfung' });
  const [stored, kept, ended] = [
    await other.write('held', 'text'),
    await one.bill('closed'),
    await one.bill('old', inDays(-50)),
  ];
  await one.keys.restrict('held');
  expect(await other.read('held', stored)).toBe('[erased]');
  await one.keys.unrestrict('held');
  for (const id of ['held', 'closed', 'torn']) await one.keys.scheduleErasure(id, { at: PAST });
  await one.keys.scheduleErasure('later', { at: inDays(1) });

  const cancelling = other.keys.cancelErasure('torn').catch((error) => error.code);
  const receipts = (await Promise.all([one.keys.sweep(), other.keys.sweep()])).flat();
  const wasTooLate = (await cancelling) === 'GDPR-6004';
  expect([receipts.length, await one.keys.isErased('torn')]).toEqual([wasTooLate ? 3 : 2, wasTooLate]);
  expect(await other.read('held', stored)).toBe('text');
  expect(
    await other.keys.withAccess('Audit', async () => [await other.open(kept), await other.open(ended)]),
  ).toEqual([
    ['[gone]', 'payer'],
    ['[gone]', '[gone]'],
  ]);
  await other.keys.release('held', { reason: 'Prüfung' });
  expect(await one.keys.sweep()).toHaveLength(1);
  expect(await other.read('held', stored)).toBe('[erased]');
  expect(await one.keys.verifyLedger(receipts)).toMatchObject({ valid: true });
  expect(await one.engine.health()).toMatchObject({ status: 'up', overdue: 0 });
}

it(`InMemoryCryptoEngine ${NAME}`, () => {
  const engine = new InMemoryCryptoEngine();
  return liveThrough(() => engine);
});

describeOnEach('TypeOrmCryptoEngine', (dialect) => {
  async function engines() {
    const database = await createDatabase(dialect);
    onTestFinished(database.drop);
    return () =>
      new TypeOrmCryptoEngine({ database: database.options, masterKey: '07'.repeat(32), ...options });
  }

  it(NAME, async () => liveThrough(await engines()));

  if (dialect !== 'sqlite') {
    it("goes by the server's clock", async () => {
      const { keys } = lifeOn(closedAfterwards((await engines())()));
      await keys.scheduleErasure('due', { at: inDays(-0.01) });
      await keys.scheduleErasure('soon', { at: inDays(0.01) });
      vi.useFakeTimers({ toFake: ['Date'], now: inDays(400) });
      onTestFinished(() => void vi.useRealTimers());
      await keys.sweep();
      expect([await keys.isErased('due'), await keys.isErased('soon')]).toEqual([true, false]);
    });
  }
});

describeOnEachVault('VaultCryptoEngine', (openVault) => {
  it(NAME, async () => {
    const vault = await openVault();
    onTestFinished(vault.close);
    const [{ address, token }, mount] = [vault, await vault.mount('2')];
    await liveThrough(() => new VaultCryptoEngine({ address, token, mount, ...options }));
  });
});

describeWith('softhsm', 'Pkcs11CryptoEngine', () => {
  it(NAME, async () => {
    const token = createToken();
    onTestFinished(token.remove);
    await liveThrough(() => new Pkcs11CryptoEngine({ ...token.options, ...options }));
  });
});

it('loses no hold and no end date when two records of one key are merged', () => {
  const twin = (keys, standing?) =>
    JSON.stringify({ v: standing ? 2 : 1, epoch: 0, keys, destroyed: [], standing });
  const held = twin([], { isKeyless: true, holds: [{ reason: 'Case' }] });
  const keys = [{ id: 'a' }, { id: 'b', until: 5, overridesErasure: true }];
  expect(JSON.parse(mergeBodies([twin(keys), held]))).toEqual({
    v: 2,
    epoch: 0,
    keys,
    destroyed: [],
    standing: { holds: [{ reason: 'Case' }] },
  });
  expect(JSON.parse(mergeBodies([twin([]), twin(keys, {})]))).toMatchObject({
    keys: [{ ...keys[1], isRetained: true }],
    destroyed: ['a'],
  });
});
