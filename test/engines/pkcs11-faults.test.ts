import { randomBytes } from 'node:crypto';
import { readdirSync, renameSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { beforeEach, expect, it, onTestFinished } from 'vitest';
import { storeAccessOf } from '../../lib/core/spi';
import { Pkcs11CryptoEngine, Pkcs11MasterKey } from '../../lib/engines/pkcs11';
import { SessionPool } from '../../lib/engines/pkcs11/session-pool';
import { TokenKey } from '../../lib/engines/pkcs11/token-key';
import { closedAfterwards, failureOf, kitOn, sharedStore } from '../support/kit';
import { describeWith } from '../support/needs';
import { createToken, withFaults } from '../support/softhsm';

const eventually = { timeout: 30_000 };

describeWith(['softhsm', 'cc'], 'a PKCS#11 token', () => {
  let token: ReturnType<typeof createToken>, faults: ReturnType<typeof withFaults>;
  const kitWith = (options = {}) =>
    kitOn(closedAfterwards(new Pkcs11CryptoEngine({ ...faults.options, maxStalenessMs: 0, ...options })));
  beforeEach(() => {
    token = createToken();
    onTestFinished(token.remove);
    faults = withFaults(token);
  });

  function takeTokenAway() {
    const [here, away] = [
      join(token.folder, 'tokens', readdirSync(join(token.folder, 'tokens'))[0]),
      join(token.folder, 'away'),
    ];
    renameSync(here, away);
    return () => renameSync(away, here);
  }

  it('is found once it is there, if it was absent at first use', async () => {
    const { write, read } = kitWith();
    const putBack = takeTokenAway();
    expect((await failureOf(write('a', 'x'))).message).toMatch(/that the token is there/);
    putBack();
    expect(await read('a', await write('a', 'x'))).toBe('x');
  });

  it.each([
    ['is reported as removed', () => faults.start('removed')],
    ['looks empty because it is away', takeTokenAway],
  ])('is an outage while it %s', async (_name, remove) => {
    const { write, read } = kitWith();
    const stored = await write('a', 'x');
    const end = remove();
    for (let tries = 0; tries < 2; tries++)
      expect((await failureOf(read('a', stored))).code).toBe('GDPR-5001');
    end();
    expect(await read('a', stored)).toBe('x');
  });

  it('is an outage, and no wrong master key, while it is away', async () => {
    const masterKey = new Pkcs11MasterKey({ ...faults.options, keyLabel: 'master' });
    onTestFinished(() => masterKey.close());
    const [bytes, context] = [Buffer.from('key'), Buffer.from('row')];
    const [wrapped] = await masterKey.wrap([{ bytes, context }]);
    const putBack = takeTokenAway();
    expect((await failureOf(masterKey.unwrap([{ bytes: wrapped, context }]))).code).toBe('GDPR-5001');
    putBack();
    expect(await masterKey.unwrap([{ bytes: wrapped, context }])).toEqual([bytes]);
  });

  it('is an outage, and neither altered data nor a wrong master key, when it answers CKR_GENERAL_ERROR', async () => {
    const { write, read } = kitWith();
    const [stored, shared] = [await write('a', 'x'), sharedStore()];
    const wrapping = () =>
      kitOn(
        closedAfterwards(
          shared.engine({ masterKey: new Pkcs11MasterKey({ ...faults.options, keyLabel: 'master' }) }),
        ),
      );
    const [wrapped, cold] = [await wrapping().write('a', 'y'), wrapping()];
    await cold.engine.open();
    const end = faults.start('general-error');
    for (const attempt of [
      () => read('a', stored),
      () => cold.read('a', wrapped),
      () => wrapping().engine.open(),
    ])
      expect((await failureOf(attempt)).message).toMatch(/5001.*GENERAL_ERROR/);
    end();
    expect([await read('a', stored), await cold.read('a', wrapped)]).toEqual(['x', 'y']);
  });

  it('still shows a wrong tag and wrong padding for what they are', async () => {
    const pool = new SessionPool(faults.options);
    onTestFinished(() => pool.close());
    const name = { label: 'key', id: '01' };
    await pool.call('generateKey', name, 32);
    const key = new TokenKey(pool, name);
    const gcm = { name: 'gcm', nonce: randomBytes(12), aad: Buffer.from('row') } as const;
    for (const text of ['', 'text']) {
      const sealed = await key.encrypt(gcm, Buffer.from(text));
      expect(await key.decrypt({ ...gcm, aad: Buffer.from('another row') }, sealed)).toBeUndefined();
    }
    const padded = await key.encrypt({ name: 'cbc', iv: Buffer.alloc(16) }, Buffer.from('text'));
    expect(await key.decrypt({ name: 'cbc', iv: Buffer.alloc(16, 0x80) }, padded)).toBeUndefined();
  });

  it('refuses a wrong PIN while another engine is logged in, also by another path to the library', async () => {
    const { write, read } = kitWith();
    const stored = await write('a', 'x');
    const library = join(token.folder, 'link.so');
    symlinkSync(faults.options.library, library);
    for (const options of [{ pin: '0000' }, { pin: '0000', library }])
      expect(await kitWith(options).engine.health()).toMatchObject({
        status: 'down',
        message: expect.stringMatching(/option pin/),
      });
    expect([await read('a', stored), await kitWith({ library }).read('a', stored)]).toEqual(['x', 'x']);
  });

  it('is not sent the calls that were given up while it hung', async () => {
    const { engine } = kitWith({ sessions: 1 });
    await engine.open();
    const { store } = storeAccessOf(engine);
    const end = faults.start('hang');
    const deadline = new AbortController();
    const first = store.read(['a']);
    const second = failureOf(store.withSignal(deadline.signal).appendLedger({ sequence: 1, body: '{}' }));
    await setImmediate();
    deadline.abort(new Error('too late'));
    end();
    await Promise.all([first, second]);
    expect(await store.lastLedgerEntry()).toBeUndefined();
  });

  it('gets a new session in place of one that never answers', async () => {
    const { write, read } = kitWith({ sessions: 1, timeoutMs: 1500 });
    let stored: string;
    await expect.poll(async () => (stored = await write('a', 'x')), eventually).toBeDefined();
    const end = faults.start('hung');
    faults.start('hang-once');
    try {
      expect((await failureOf(read('a', stored))).code).toBe('GDPR-5001');
      await expect.poll(() => read('a', stored), eventually).toBe('x');
    } finally {
      end();
    }
  });
});
