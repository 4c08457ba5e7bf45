import { chunksOf } from '../../support/values';
import { invalidOption } from '../options';
import { withLowerCaseUuid } from '../schema/key-id';
import { type CryptoEngine, keysOf } from './crypto-engine';
import type { EngineRuntime } from './engine-runtime';
import { KeyImporter } from './key-importer';
import { isAesKey } from './state/data-key-factory';
import { AxonLayoutStore, type ListedKey } from './store/axon-layout-store';
import type { StoreClient } from './store/store-client';

export interface AxonImportOptions {
  readonly dryRun?: boolean;
  /** What a plus sign in a Vault path stands for, where the secret does not say. */
  readonly plus?: 'plus' | 'space';
  readonly signal?: AbortSignal;
  readonly onProgress?: (read: number) => void;
}

/** What became of the keys that were read. The other numbers add up to `read`. */
export interface AxonImportReport {
  read: number;
  imported: number;
  present: number;
  /** Left out, because the subject has been erased in the new store. */
  erased: number;
  /** Left out, because the id is empty or what it holds is no AES key. */
  unusable: number;
  /** Left out, because the option `plus` is needed. */
  ambiguous: number;
}

/** Copies the keys of an Axon layout into a default one, and changes nothing in the first. It can be run again. */
export async function importAxonKeys(
  from: CryptoEngine,
  to: CryptoEngine,
  { dryRun = false, plus, signal, onProgress }: AxonImportOptions = {},
): Promise<AxonImportReport> {
  const [source, target] = [keysOf(from, 'The import'), keysOf(to, 'The import')];
  requireLayouts(source, target);
  await source.open();
  const importer = new KeyImporter(target);
  const report = { read: 0, imported: 0, present: 0, erased: 0, unusable: 0, ambiguous: 0 };
  for await (const listed of batchesOf(source.client, target.client.batchSize)) {
    signal?.throwIfAborted();
    const keys = [];
    for (const { keyId, material, isPlusAmbiguous } of listed) {
      if (keyId === '' || material === undefined || !isAesKey(material)) report.unusable++;
      else if (isPlusAmbiguous && !plus) report.ambiguous++;
      else {
        const spelt = isPlusAmbiguous && plus === 'space' ? keyId.replaceAll('+', ' ') : keyId;
        keys.push({ keyId: withLowerCaseUuid(spelt), material });
      }
    }
    for (const outcome of await (dryRun ? importer.preview(keys) : importer.add(keys))) report[outcome]++;
    report.read += listed.length;
    onProgress?.(report.read);
  }
  return report;
}

function requireLayouts(source: EngineRuntime, target: EngineRuntime): void {
  if (!(source.client.store instanceof AxonLayoutStore))
    throw invalidOption(`The engine to import from needs layout: 'axon'.`);
  if (target.isAxonLayout)
    throw invalidOption(`The engine to import into must have the default layout. Remove its layout: 'axon'.`);
  if ('keyFactory' in target.client.store)
    throw invalidOption('Keys cannot be imported into an HSM. Import into SQL with a Pkcs11MasterKey.');
}

async function* batchesOf(client: StoreClient, mostKeys: number): AsyncGenerator<ListedKey[]> {
  const places = [''];
  for (const place of places) {
    const { names, more } = await client.call('scan', (store) => (store as AxonLayoutStore).keys.list(place));
    for (const next of more) places.push(next);
    for (const chunk of chunksOf(names, Math.min(client.batchSize, mostKeys)))
      yield await client.call('read', (store) => (store as AxonLayoutStore).keys.readListed(chunk));
  }
}
