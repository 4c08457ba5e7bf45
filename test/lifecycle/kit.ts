import { DataSubjectId, PersonalData } from '../../lib/core';
import { closedAfterwards, kitOn, listOf, sharedStore } from '../support/kit';
import type { StoreKind } from '../support/map-store';

export const DAY_MS = 24 * 60 * 60 * 1000;
export const inDays = (days: number) => new Date(Date.now() + days * DAY_MS);
export const PAST = inDays(-1);

const retention = { keep: { days: 10 }, from: 'issuedAt', precision: 'day' } as const;

export class Invoice {
  @DataSubjectId() id: string;
  issuedAt: Date;
  @PersonalData({ replacement: '[gone]', retention }) note = 'note';
  @PersonalData({ replacement: '[gone]', retention: { ...retention, overridesErasure: true } }) payer =
    'payer';
}

export function lifeOn(engine) {
  const kit = kitOn(engine);
  return {
    ...kit,
    bill: (id: string, issuedAt = new Date()) =>
      kit.encrypter.encrypt(Object.assign(new Invoice(), { id, issuedAt })),
    async open(invoice: Invoice) {
      const { note, payer } = await kit.encrypter.decrypt(invoice, { copy: true });
      return [note, payer];
    },
    kinds: async () => (await listOf(kit.keys.exportLedger())).map(({ kind }) => kind),
  };
}

/** Instances on one store, whose clock the test can put forward. */
export function world(kind: StoreKind = 'commitAll') {
  const shared = sharedStore(kind);
  let aheadMs = 0;
  shared.store.now = async () => Date.now() + aheadMs;
  shared.store.scan = (after, limit) => shared.inner.scan(after, limit);
  return {
    shared,
    instance: (options = {}) => lifeOn(closedAfterwards(shared.engine({ maxStalenessMs: 0, ...options }))),
    passDays: (days: number) => void (aheadMs += days * DAY_MS),
    bodies: () =>
      [...shared.inner.rows.values()]
        .filter(({ address }) => /^[\da-f]{32}$/.test(address))
        .map(({ body }) => JSON.parse(body)),
  };
}
