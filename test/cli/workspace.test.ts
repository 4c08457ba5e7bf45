import { describe, expect, it, onTestFinished } from 'vitest';
import { Workspace } from '../../lib/cli/workspace';
import type { CryptoEngine } from '../../lib/core';
import { Pkcs11CryptoEngine } from '../../lib/engines/pkcs11';
import { VaultCryptoEngine } from '../../lib/engines/vault';
import { failureOf, kitOn } from '../support/kit';
import { describeWith } from '../support/needs';
import { createToken } from '../support/softhsm';
import { openVault } from '../support/vault/server';

async function expectRefusedUntilUsed(createEngine: () => CryptoEngine) {
  const check = async () => {
    const workspace = new Workspace({ engine: createEngine() });
    await workspace.requireKeys().finally(() => workspace.close());
  };
  // Twice, since the check itself must not make the store look used.
  for (let run = 0; run < 2; run++) expect((await failureOf(check)).message).toMatch(/holds no keys/);
  const { write, engine } = kitOn(createEngine());
  await write('a', 'x');
  await engine.close();
  await expect(check()).resolves.toBeUndefined();
}

describe('the command refuses a store that was never used', () => {
  it('in Vault', async () => {
    const { address, token, mount, close } = await openVault();
    onTestFinished(close);
    const options = { address, token, mount: await mount('2') };
    await expectRefusedUntilUsed(() => new VaultCryptoEngine(options));
  });

  describeWith('softhsm', 'on a token', () =>
    it('of SoftHSM2', async () => {
      const { options, remove } = createToken();
      onTestFinished(remove);
      await expectRefusedUntilUsed(() => new Pkcs11CryptoEngine(options));
    }),
  );
});
