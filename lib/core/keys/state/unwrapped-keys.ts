import { ErrorCode, KeyStoreUnavailableException } from '../../exceptions';
import type { UnwrappedKeyPolicy } from '../master-keys/master-key-set';
import type { Damage } from '../store/damage';
import type { KeyRecord } from '../store/key-record';
import type { StoreClient } from '../store/store-client';
import type { HeaderFields } from './header-fields';

/** Gives the records that may be used, and notes the others in `damage`. */
export type RecordFilter = (records: Iterable<KeyRecord>, damage: Damage) => KeyRecord[];

/**
 * Anyone who can write to the store can make a key that is not wrapped, so a fully wrapped store refuses those.
 * Make the filter before the rows are read or written: an answer from before the first rewrap ended is no forgery.
 */
export function unwrappedKeyFilter(
  { isFullyWrapped }: HeaderFields,
  policy: UnwrappedKeyPolicy,
): RecordFilter {
  const refuses = policy === 'refuse' || (policy === 'auto' && isFullyWrapped);
  return (records, damage) =>
    [...records].filter(({ address, keys }) => {
      if (!refuses || keys.every(({ master }) => master !== undefined)) return true;
      damage.set(address, unwrappedKey(address));
      return false;
    });
}

/** Throws if any of the rows is damaged or refused. */
export async function readUsableRecords(
  client: StoreClient,
  usable: RecordFilter,
  addresses: readonly string[],
): Promise<KeyRecord[]> {
  const damage: Damage = new Map();
  const records = usable((await client.readRecords(addresses)).values(), damage);
  for (const problem of damage.values()) throw problem;
  return records;
}

/** What to warn of at start-up, if the store has keys that the engine's master key does not protect. */
export function wrappingWarning(
  { secret, isFullyWrapped }: HeaderFields,
  policy: UnwrappedKeyPolicy,
): string | undefined {
  if (secret.master === undefined) {
    return (
      'The key store has no master key yet, so its keys are stored unwrapped. ' +
      'Once every instance has the masterKey option, run "nestjs-gdpr rewrap".'
    );
  }
  if (isFullyWrapped || policy !== 'auto') return undefined;
  return (
    'The key store is not known to be fully wrapped, so it still accepts keys that are not wrapped. ' +
    'Run "nestjs-gdpr rewrap" once.'
  );
}

function unwrappedKey(address: string): KeyStoreUnavailableException {
  return new KeyStoreUnavailableException(
    ErrorCode.UnwrappedKey,
    `The row ${address} holds a key that is not wrapped, so someone without the master key may have written it. ` +
      `Put the row back from a backup, or delete it if the subject has no data. If you trust it, run ` +
      `"nestjs-gdpr rewrap" once with unwrappedKeys: 'accept'.`,
  );
}
