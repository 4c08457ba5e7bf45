import { expect, it } from 'vitest';
import { createShop } from './shop';

it('says that an erasure in a rollout reaches a subject who has no key', async () => {
  const { run } = createShop(2);
  await run('backfill --indexes-only', { ROLLOUT: 'prepare' });
  const { stdout, stderr } = await run('erase g1 --yes', { ROLLOUT: 'prepare' });
  expect(stderr).toContain('Their clear values will be erased all the same');
  expect(stdout).toContain('Erased the clear values, if there were any, of 1 subject with no key');
  expect(stdout).not.toContain('Erased 0 subjects');
  expect((await run('export g1', { ROLLOUT: 'prepare' })).stdout).not.toContain('mail 1');
});

it('names the missing rollout option while the store or the schema is not ready', async () => {
  const { run } = createShop(2);
  expect((await run('doctor')).stdout).toContain('Guest.email has no rollout option');
  expect((await run('doctor', { ROLLOUT: 'prepare' })).stdout).not.toContain('has no rollout option');
});
