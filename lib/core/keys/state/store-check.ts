import { type Damage, decodeSoundRows, readSoundRecords, readSoundRows } from '../store/damage';
import { HEADER_ADDRESS, type KeyRecord } from '../store/key-record';
import type { StoreClient } from '../store/store-client';
import { decodeHeader, type HeaderFields } from './header-fields';
import { hasGoneBack, provesWrite, type Sighting } from './sighting';
import type { Invalidator, StoreView } from './store-view';

/** The key cache, as a check sees it. */
export interface CheckedCache extends Invalidator {
  latestSightings(limit: number): Sighting[];
}

/** Reads the header and the witnesses together, and throws if the store is behind the view. */
export async function checkRows(client: StoreClient, view: StoreView, cache: CheckedCache): Promise<void> {
  const startedAt = Date.now();
  const { header, witnesses } = view;
  const { writes, others } = witnesses.list();
  const all = [...writes, ...others];
  const damage: Damage = new Map();
  const rows = await readSoundRows(client, [HEADER_ADDRESS, ...new Set(all.map(addressOf))], damage);
  const headerDamage = damage.get(HEADER_ADDRESS);
  if (headerDamage) throw headerDamage;
  const headerRow = rows.find(({ address }) => address === HEADER_ADDRESS);
  view.advanceHeader(headerRow && decodeHeader(headerRow), header as HeaderFields);

  const keyRows = rows.filter((row) => row !== headerRow);
  const records = decodeSoundRows(keyRows, damage);
  requireAll(view, all, records, damage);
  const proven = writes.filter((write) => provesWrite(write, records.get(write.address)));
  if (proven.length < writes.length) await checkCache(client, view, cache);
  witnesses.confirm(writes, proven, startedAt);
}

/** For when a witness no longer says anything about the keys that it stood for. They are checked or dropped. */
async function checkCache(client: StoreClient, view: StoreView, cache: CheckedCache): Promise<void> {
  const cached = cache.latestSightings(client.batchSize);
  const damage: Damage = new Map();
  requireAll(view, cached, await readSoundRecords(client, cached.map(addressOf), damage), damage);
  cache.invalidateAll();
}

/** A damaged row is no sign of a restore, and fails only those who ask for it. */
function requireAll(
  view: StoreView,
  sightings: readonly Sighting[],
  records: ReadonlyMap<string, KeyRecord>,
  damage: Damage,
): void {
  let lost: Sighting | undefined;
  for (const sighting of sightings) {
    if (damage.has(sighting.address) || !hasGoneBack(sighting, records.get(sighting.address))) {
      view.witnesses.settle(sighting);
    } else view.witnesses.doubt((lost = sighting));
  }
  if (lost) throw view.diverge(lost.live.length > 0 ? 'it has lost a key' : 'it has lost an erasure');
}

function addressOf({ address }: Sighting): string {
  return address;
}
