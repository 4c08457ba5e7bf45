// Opens a store with every kind of record of version 2. Nothing writes this fixture.
import { hash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { listOf, make } from '../support/kit';
import { DAY_MS, Invoice, world } from './kit';

const frozen = JSON.parse(readFileSync('test/fixtures/records-2/store.json', 'utf8'));
const ledger = frozen.ledger.map(({ body }) => JSON.parse(body));

function opened(daysLater = 0) {
  const { shared, instance } = world('no commit');
  for (const row of frozen.rows) shared.inner.rows.set(row.address, row);
  shared.inner.ledger = frozen.ledger;
  shared.store.now = async () => frozen.madeAt + daysLater * DAY_MS;
  return instance();
}

it('gives the states and values that were frozen', async () => {
  const { keys, read, open } = opened();
  for (const [id, status] of Object.entries(frozen.statuses))
    expect(JSON.parse(JSON.stringify(await keys.statusOf(id)))).toEqual(status);
  const readAll = () =>
    Promise.all([
      ...Object.entries(frozen.notes).map(([id, stored]) => read(id, stored)),
      ...Object.values<object>(frozen.invoices).map(async (invoice) =>
        (await open(make(Invoice, invoice))).join(' '),
      ),
    ]);
  const notes = (restricted: string) => ['untouched', 'held', restricted, 'scheduled', 'back', '[erased]'];
  expect(await readAll()).toEqual([...notes('[erased]'), 'note payer', '[gone] [gone]', '[gone] [gone]']);
  expect(await keys.withAccess('Audit', readAll)).toEqual([
    ...notes('restricted'),
    'note payer',
    '[gone] payer',
    '[gone] [gone]',
  ]);
});

it('exports, verifies and replays its ledger', async () => {
  const { keys } = opened();
  expect(await listOf(keys.exportLedger())).toEqual(ledger);
  expect(await keys.verifyLedger(ledger.at(-1))).toMatchObject({ valid: true });
  expect(await keys.replayErasures(ledger)).toEqual({ records: ledger.length, applied: 0 });
});

it('sweeps what was filed, and tells its named listener', async () => {
  expect(await opened().keys.sweep()).toEqual([]);
  const { keys } = opened(40);
  const heard = [];
  keys.onErased(({ subjectId }) => heard.push(subjectId), { name: 'crm' });
  expect((await keys.sweep()).map(({ expired, reason }) => (expired ? 'expiry' : reason))).toEqual([
    'expiry',
    'expiry',
    'Ticket 2',
  ]);
  await keys.release('held', { reason: 'Prüfung' });
  await keys.sweep();
  expect(heard.sort()).toEqual(['held', 'retained', 'scheduled', 'swept']);
});

it('has the hashes that the docs describe', () => {
  const records = ledger.filter(({ v }) => v === 2);
  expect(new Set(records.map(({ kind }) => kind)).size).toBe(10);
  for (const {
    v,
    store,
    sequence,
    kind,
    at,
    reason,
    keys,
    replayOf,
    previous,
    isAdvance,
    ...record
  } of records) {
    const first = keys.map(({ digest, epoch, destroyed, outcome }) => [digest, epoch, destroyed, outcome]);
    const second = keys.map(({ until, retained, changedAt }) => [until, retained, changedAt]);
    const fields = [v, store, sequence, kind, at, reason, first, replayOf, previous, second, isAdvance];
    expect(hash('sha256', JSON.stringify(fields))).toBe(record.hash);
  }
});
