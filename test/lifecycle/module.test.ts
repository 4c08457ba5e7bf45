import { expect, it, vi } from 'vitest';
import {
  GdprHealthIndicator,
  GdprModule,
  KeyService,
  SubjectHeldException,
  SubjectRestrictedException,
  toHttpException,
} from '../../lib';
import { useApps } from '../support/nest';
import { PAST, world } from './kit';

const apps = useApps();
const start = (engine, sweep, providers = []) =>
  apps.start({ imports: [GdprModule.forRoot({ engine, sweep })], providers });

it('sweeps on its timer what another instance has scheduled, and goes on after an outage', async () => {
  const { instance, shared } = world();
  const app = await start(shared.engine({ maxStalenessMs: 0 }), { everyMs: 5 });
  const { keys } = instance();
  await keys.scheduleErasure('ada', { at: PAST });
  await app.get(GdprHealthIndicator).isHealthy();
  await vi.waitFor(async () => expect(await keys.isErased('ada')).toBe(true), 20_000);
  shared.isDown = true;
  await vi.waitFor(() => expect(apps.logs.join()).toContain('A sweep failed'), 20_000);
  shared.isDown = false;
  await keys.scheduleErasure('bob', { at: PAST });
  await vi.waitFor(async () => expect(await keys.isErased('bob')).toBe(true), 20_000);
});

it.each([
  [undefined, 1],
  [false, 0],
])('with sweep: %s, has %i timer until it is closed', async (sweep, count) => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  try {
    const app = await (
      await apps.compile({
        imports: [GdprModule.forRoot({ engine: world().shared.engine(), sweep: sweep as false })],
      })
    ).init();
    expect(vi.getTimerCount()).toBe(count);
    await app.close();
    expect(vi.getTimerCount()).toBe(0);
  } finally {
    vi.useRealTimers();
  }
});

it('has put the names of its listeners in the store when it has started', async () => {
  const { instance, shared } = world();
  const heard = [];
  const useFactory = (keys) => ({
    onModuleInit: () => keys.onErased(({ subjectId }) => heard.push(subjectId), { name: 'crm' }),
  });
  shared.around = async (_method, call) => (await new Promise(setImmediate), call());
  const app = await start(shared.engine(), false, [{ provide: 'crm', inject: [KeyService], useFactory }]);
  expect(shared.inner.rows.get('store').body).toContain('"crm"');
  await instance().keys.eraseSubject('ada');
  await app.get(KeyService).sweep();
  expect(heard).toEqual(['ada']);
});

it.each([true, { everyMs: 0 }, { every: 5 }])('refuses sweep: %o', async (sweep) => {
  await expect(start(world().shared.engine(), sweep)).rejects.toThrow('GDPR-4001');
});

it('answers 423 for a restricted subject, and 409 for a held one', () => {
  const statuses = [SubjectRestrictedException, SubjectHeldException].map((type) =>
    toHttpException(new type('')).getStatus(),
  );
  expect(statuses).toEqual([423, 409]);
});
