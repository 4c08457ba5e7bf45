import { randomBytes } from 'node:crypto';
import { performance } from 'node:perf_hooks';
import { NONCE_BYTES } from '../../cipher/data-key';
import { SoftwareKey } from '../../cipher/software-key';
import type { Ledger } from '../ledger/ledger';
import { decodeEntry } from '../ledger/ledger-record';
import { successor, transition } from '../state/key-rules';
import type { StoreHeader } from '../state/store-header';
import { readSoundRecords } from '../store/damage';
import { encodeRecord, type KeyRecord } from '../store/key-record';
import { type StoreClient, untilSettled } from '../store/store-client';
import type { ProgressRows } from './progress-rows';

/** Running instances need seconds. A database that is closed for longer is searched whole instead. */
const KEPT_FOR_MS = 60 * 60 * 1000;
const FORGETS_EVERY_MS = 60 * 1000;
const LONGEST_KEY_ID = 256;
/** Hides the length of a key id. */
const PADDED_TO = 64;
const MOST_RECORDS_AT_ONCE = 5000;
const FORGETTING = 'forgetting key ids';

/**
 * The ledger knows a key only by its digest, and a table can be searched only by id. So a tombstone holds its key
 * id, encrypted, for as long as another instance may need it to clear indexes.
 */
export class ErasedKeyIds {
  private forgetsAt = 0;

  constructor(
    private readonly client: StoreClient,
    private readonly header: StoreHeader,
    private readonly ledger: Ledger,
    private readonly progress: ProgressRows,
  ) {}

  seal(keyId: string, address: string): string | undefined {
    if (keyId.length > LONGEST_KEY_ID) return undefined;
    const json = Buffer.from(JSON.stringify(keyId));
    const padded = Buffer.alloc(Math.ceil(json.length / PADDED_TO) * PADDED_TO, ' ');
    json.copy(padded);
    const nonce = randomBytes(NONCE_BYTES);
    const sealed = this.key.encrypt({ name: 'gcm', nonce, aad: Buffer.from(address) }, padded);
    return Buffer.concat([nonce, sealed]).toString('base64');
  }

  /** The key ids that the ledger records in this range erased, or `undefined` if not all of them can be told. */
  async between(after: number, through: number): Promise<string[] | undefined> {
    if (through - after > MOST_RECORDS_AT_ONCE) return undefined;
    const addresses = new Set<string>();
    let sequence = after;
    for await (const entry of this.ledger.entries(after)) {
      const record = decodeEntry(entry);
      if (record?.sequence !== ++sequence) return undefined;
      if (record.kind === 'erasure') for (const { digest } of record.keys) addresses.add(digest);
      if (sequence === through) break;
    }
    if (sequence < through) return undefined;
    const records = await readSoundRecords(this.client, [...addresses], new Map());
    const keyIds = [...records.values()].flatMap((record) => this.open(record) ?? []);
    return keyIds.length === addresses.size ? keyIds : undefined;
  }

  /** Takes the key ids out of the tombstones that are old enough. It does nothing if it has just run. */
  async forgetOld(): Promise<void> {
    if (performance.now() < this.forgetsAt) return;
    this.forgetsAt = performance.now() + FORGETS_EVERY_MS;
    const after = await this.progress.read(FORGETTING);
    const addresses = new Set<string>();
    let through = after;
    for await (const entry of this.ledger.entries(after)) {
      const record = decodeEntry(entry);
      if (record && Date.now() - Date.parse(record.at) < KEPT_FOR_MS) break;
      for (const { digest } of record?.keys ?? []) addresses.add(digest);
      through = entry.sequence;
      if (through - after < MOST_RECORDS_AT_ONCE) continue;
      this.forgetsAt = 0;
      break;
    }
    if (through === after) return;
    await this.forget([...addresses]);
    await this.progress.advance(FORGETTING, through);
  }

  private async forget(addresses: readonly string[]): Promise<void> {
    let left = addresses;
    await untilSettled('forget key ids', async () => {
      const contested: string[] = [];
      for (const record of (await readSoundRecords(this.client, left, new Map())).values()) {
        const state = transition(record, { kind: 'forget key id' });
        const row = state && encodeRecord(successor(record.address, record, state));
        if (row && !(await this.client.call('replace', (store) => store.replace(row))))
          contested.push(row.address);
      }
      left = contested;
      return left.length === 0 || undefined;
    });
  }

  private open({ address, sealedKeyId = '' }: KeyRecord): string | undefined {
    const bytes = Buffer.from(sealedKeyId, 'base64');
    const mode = { name: 'gcm', nonce: bytes.subarray(0, NONCE_BYTES), aad: Buffer.from(address) } as const;
    const json = this.key.decrypt(mode, bytes.subarray(NONCE_BYTES));
    return json && (JSON.parse(json.toString()) as string);
  }

  private get key(): SoftwareKey {
    return new SoftwareKey(0, (this.header.deriveKey('erased key ids') as Buffer).toString('base64'));
  }
}
