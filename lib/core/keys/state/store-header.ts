import { randomBytes } from 'node:crypto';
import type { Wrapping } from '../master-keys/branch-keys';
import type { MasterKeySet } from '../master-keys/master-key-set';
import {
  damagedStore,
  HEADER_ADDRESS,
  misconfiguredStore,
  newGenerationIds,
  type StoredGeneration,
} from '../store/key-record';
import { type StoreClient, untilSettled } from '../store/store-client';
import { decodeHeader, encodeHeader, type HeaderFields, type RotationStep } from './header-fields';
import type { KeyLayout } from './key-layout';
import { decodeSecrets, derive, encodeSecrets, newSecret, type StoreSecrets } from './store-secrets';
import type { StoreView } from './store-view';
import { type RecordFilter, unwrappedKeyFilter } from './unwrapped-keys';

type HeaderChange = Partial<HeaderFields> | undefined;

/** The secrets of one revision of the header, with the step of their rotation. */
export interface OpenSecrets extends StoreSecrets {
  readonly id: string;
  readonly material: string;
  readonly step?: RotationStep;
}

/** Reads and writes the store's header: makes it once, proves the master keys on it, and keeps its secret. */
export class StoreHeader {
  #secrets?: OpenSecrets;
  private loading?: Promise<void>;

  constructor(
    private readonly client: StoreClient,
    private readonly view: StoreView,
    private readonly layout: KeyLayout,
    private readonly masterKeys: MasterKeySet,
  ) {}

  get fields(): HeaderFields {
    if (!this.view.header) throw damagedStore('The key store is not open yet.');
    return this.view.header;
  }

  get masterKeyUse(): 'in-use' | 'unused' | 'none' {
    const { preferredId } = this.masterKeys;
    if (preferredId === undefined) return 'none';
    const { header } = this.view;
    return !header || (header.secret.master === preferredId && header.retiring.length === 0)
      ? 'in-use'
      : 'unused';
  }

  get isOpen(): boolean {
    return this.view.header !== undefined;
  }

  /** A key for one purpose, which a rotation of the index secret leaves as it is. `undefined` until the store is open. */
  deriveKey(purpose: string): Buffer | undefined {
    return this.#secrets && derive(this.#secrets.work, purpose);
  }

  /** A key for one purpose that ends with the index secret. */
  deriveIndexKey(purpose: string): Buffer | undefined {
    return this.#secrets && derive(this.#secrets.index, purpose);
  }

  /** The secrets that were loaded last. They lag behind the view until `loadSecrets` is called. */
  get secrets(): OpenSecrets | undefined {
    return this.#secrets;
  }

  get areSecretsLoaded(): boolean {
    const { header } = this.view;
    const secrets = this.#secrets;
    return (
      header !== undefined && secrets?.id === header.secret.id && secrets.step === header.indexRotation?.step
    );
  }

  async loadSecrets(): Promise<OpenSecrets> {
    while (!this.areSecretsLoaded)
      await (this.loading ??= this.openSecretsOf(this.fields).finally(() => (this.loading = undefined)));
    return this.#secrets as OpenSecrets;
  }

  addressOf(keyId: string): string {
    return this.layout.addressOf(keyId, this.fields.salt);
  }

  /** Starts the view from the header as it now is. A new store gets `baseStalenessMs`. */
  async open(baseStalenessMs: number): Promise<void> {
    const fields = await untilSettled(
      'set up the key store',
      async () => (await this.read()) ?? this.create(baseStalenessMs),
      10,
    );
    this.requireMasterKeys(fields);
    await this.openSecretsOf(fields, true);
    this.view.startOver(fields);
  }

  /** Starts the view from a store that has gone back. It must still be the same store. */
  async reopen(): Promise<void> {
    const fields = await this.read();
    if (fields?.id !== this.fields.id) throw damagedStore('The key store has been emptied or replaced.');
    this.view.startOver(fields);
  }

  async refresh(): Promise<HeaderFields> {
    const known = this.fields;
    return this.view.advanceHeader(await this.read(), known);
  }

  /** Applies what `change` asks for, if anything. It is asked again if another writer came first. */
  async update(change: (present: HeaderFields) => HeaderChange | Promise<HeaderChange>): Promise<void> {
    await untilSettled('update the key store', async () => {
      const present = await this.refresh();
      const changes = await change(present);
      if (!changes) return present;
      const next = { ...present, ...changes, revision: present.revision + 1 };
      const isStored = await this.client.call('replace', (store) => store.replace(encodeHeader(next)));
      return isStored ? this.view.advanceHeader(next, present) : undefined;
    });
  }

  requireMasterKeys({ secret: { master }, retiring } = this.fields): void {
    for (const id of retiring.concat(master ?? [])) this.masterKeys.require(id);
    if (master === undefined && this.masterKeys.unwrappedKeys === 'refuse') {
      throw misconfiguredStore(
        `The key store has no master key, and unwrappedKeys is 'refuse'. If it had one, its header was replaced: ` +
          `restore it. Otherwise run "nestjs-gdpr rewrap" without that option first.`,
      );
    }
  }

  /** Keeps planted keys out of the records that are read or written after this call. */
  recordFilter(): RecordFilter {
    return unwrappedKeyFilter(this.fields, this.masterKeys.unwrappedKeys);
  }

  async secretWrappedBy(wrapping: Wrapping): Promise<StoredGeneration> {
    const { id, material } = await this.loadSecrets();
    return this.wrapped({ id, material }, wrapping, this.fields.id);
  }

  /** Other secrets, ready to take the place of the header's. */
  replacementFor({ id, secret }: HeaderFields, secrets: StoreSecrets): Promise<StoredGeneration> {
    return this.wrapped({ id: newGenerationIds(1)[0], material: encodeSecrets(secrets) }, secret, id);
  }

  private async wrapped(
    generation: StoredGeneration,
    wrapping: Wrapping,
    storeId: string,
  ): Promise<StoredGeneration> {
    return (
      await this.masterKeys.wrapWithProof([{ address: HEADER_ADDRESS, generation }], wrapping, storeId)
    )[0];
  }

  /** Opening the store proves the master key, so it unwraps the secret even if that is known. */
  private async openSecretsOf({ id, secret, indexRotation }: HeaderFields, isProof = false): Promise<void> {
    const [material] =
      this.#secrets?.id === secret.id && !isProof
        ? [this.#secrets.material]
        : await this.masterKeys.unwrap([{ address: HEADER_ADDRESS, generation: secret }], id);
    this.#secrets = { ...decodeSecrets(material), id: secret.id, material, step: indexRotation?.step };
  }

  private async read(): Promise<HeaderFields | undefined> {
    const row = await this.client.readRow(HEADER_ADDRESS);
    return row && decodeHeader(row);
  }

  private async create(baseStalenessMs: number): Promise<HeaderFields | undefined> {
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
    const generation = { id: newGenerationIds(1)[0], material: newSecret().toString('base64') };
    const secret = await this.wrapped(generation, await this.masterKeys.newWrapping(id), id);
    const salt = randomBytes(16).toString('hex');
    const lists = { retiring: [], leases: [], queue: [], indexedTables: [] };
    const isFullyWrapped = secret.master !== undefined;
    const row = encodeHeader({ revision: 1, id, salt, secret, isFullyWrapped, baseStalenessMs, ...lists });
    await this.client.call('create', (store) => store.create([row]));
    return this.read();
  }
}
