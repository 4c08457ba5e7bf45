import { createHmac, hash, randomBytes } from 'node:crypto';
import type { MasterKeySet } from '../master-keys/master-key-set';
import { axonAddressOf } from '../store/axon-layout-store';
import {
  damagedStore,
  HEADER_ADDRESS,
  newGenerationIds,
  parseBody,
  RECORD_VERSION,
  type StoredGeneration,
} from '../store/key-record';
import type { StoredKey } from '../store/key-store';
import { type StoreClient, untilSettled } from '../store/store-client';

/** The one row of a key store that belongs to no subject. */
export interface HeaderFields {
  readonly revision: number;
  /** Public. Tells one store from another. */
  readonly id: string;
  readonly salt: string;
  /** The root of the blind index keys. The master key that wraps it is the one that wraps new keys. */
  readonly secret: StoredGeneration;
  /** Master keys that an unfinished `rewrap` may have left in use. */
  readonly retiring: readonly string[];
  /** The largest value that any engine has used with this store. */
  readonly maxStalenessMs: number;
}

/** Keeps the store's header: makes it once, proves the master keys on it, and notices another store. */
export class StoreHeader {
  private known?: HeaderFields;
  #secret?: Buffer;

  constructor(
    private readonly client: StoreClient,
    private readonly masterKeys: MasterKeySet,
    private readonly maxStalenessMs: number,
  ) {}

  get fields(): HeaderFields {
    if (!this.known) throw damagedStore('The key store is not open yet.');
    return this.known;
  }

  get isOpen(): boolean {
    return this.known !== undefined;
  }

  /** A key for one purpose, derived from the store's secret. `undefined` until the store is open. */
  deriveKey(purpose: string): Buffer | undefined {
    return this.#secret && createHmac('sha256', this.#secret).update(purpose).digest();
  }

  addressOf(keyId: string): string {
    return this.client.store.layout === 'axon'
      ? axonAddressOf(keyId)
      : hash('sha256', this.fields.salt + keyId).slice(0, 32);
  }

  async open(): Promise<void> {
    const fields = await untilSettled(
      'set up the key store',
      async () => (await this.read()) ?? this.create(),
      10,
    );
    for (const id of fields.retiring) this.masterKeys.require(id);
    const [secret] = await this.masterKeys.unwrap(
      [{ address: HEADER_ADDRESS, generation: fields.secret }],
      fields.id,
    );
    this.#secret = Buffer.from(secret, 'base64');
    this.known = fields;
    await this.update(async (present) => {
      const master = present.secret.master ?? this.masterKeys.preferredId;
      if (master === present.secret.master && present.maxStalenessMs >= this.maxStalenessMs) return undefined;
      const maxStalenessMs = Math.max(present.maxStalenessMs, this.maxStalenessMs);
      return { maxStalenessMs, secret: await this.secretWrappedBy(master) };
    });
  }

  async refresh(): Promise<HeaderFields> {
    const fields = await this.read();
    if (fields?.id !== this.fields.id) throw damagedStore('The key store has been emptied or replaced.');
    return (this.known = fields);
  }

  /** Applies what `change` asks for, if anything. It is asked again if another writer came first. */
  async update(change: (present: HeaderFields) => Promise<Partial<HeaderFields> | undefined>): Promise<void> {
    let present: HeaderFields | undefined = this.fields;
    this.known = await untilSettled('update the key store', async () => {
      present ??= await this.refresh();
      const changes = await change(present);
      const next = { ...present, ...changes, revision: present.revision + (changes ? 1 : 0) };
      present = undefined;
      return !changes || (await this.client.call('replace', (store) => store.replace(encode(next))))
        ? next
        : undefined;
    });
  }

  async secretWrappedBy(master: string | undefined): Promise<StoredGeneration> {
    const generation = { id: this.fields.secret.id, material: this.#secret?.toString('base64') };
    return (
      await this.masterKeys.wrapWithProof([{ address: HEADER_ADDRESS, generation }], master, this.fields.id)
    )[0];
  }

  private async read(): Promise<HeaderFields | undefined> {
    const row = await this.client.readRow(HEADER_ADDRESS);
    if (!row) return undefined;
    const { id, salt, secret, retiring, maxStalenessMs } = parseBody(
      row.body,
      'store header',
    ) as Partial<HeaderFields>;
    if (!id || !salt || !secret?.material || !retiring || maxStalenessMs === undefined) {
      throw damagedStore('The store header is incomplete.');
    }
    return { revision: row.revision, id, salt, secret, retiring, maxStalenessMs };
  }

  private async create(): Promise<HeaderFields | undefined> {
    // A new salt would hide the keys that are there, and an erasure would then miss them.
    const isInUse = await this.client.call('read', async (store) =>
      Boolean((await store.scan?.('', 1))?.length || (await store.lastLedgerEntry())),
    );
    if (isInUse) {
      const fields = await this.read();
      if (!fields) throw damagedStore(`The key store has records but has lost its "${HEADER_ADDRESS}" row.`);
      return fields;
    }
    const id = randomBytes(16).toString('hex');
    const generation = { id: newGenerationIds(1)[0], material: randomBytes(32).toString('base64') };
    const [secret] = await this.masterKeys.wrapWithProof(
      [{ address: HEADER_ADDRESS, generation }],
      this.masterKeys.preferredId,
      id,
    );
    const salt = randomBytes(16).toString('hex');
    const row = encode({ revision: 1, id, salt, secret, retiring: [], maxStalenessMs: this.maxStalenessMs });
    await this.client.call('create', (store) => store.create([row]));
    return this.read();
  }
}

function encode({ revision, ...fields }: HeaderFields): StoredKey {
  return { address: HEADER_ADDRESS, revision, body: JSON.stringify({ v: RECORD_VERSION, ...fields }) };
}
