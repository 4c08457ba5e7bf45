import { DataException, ErrorCode } from '../../core';
import { type AxonKeys, damagedStore } from '../../core/spi';
import type { KvMount } from './kv-mount';
import { VAULT_BATCH_SIZE } from './vault-key-store';

/** Vault decodes a path before it routes it, so these would leave the prefix or be refused. */
const UNSAFE_IN_A_PATH = /\.\.|(^|\/)\.?(\/|$)|\p{Cc}/u;

/** The Java module's secrets. */
export class VaultAxonKeys implements AxonKeys {
  readonly batchSize = VAULT_BATCH_SIZE;

  constructor(
    private readonly kv: KvMount,
    private readonly prefix: string,
  ) {}

  withSignal(signal: AbortSignal): AxonKeys {
    return new VaultAxonKeys(this.kv.withSignal(signal), this.prefix);
  }

  async open(): Promise<void> {
    await this.kv.check();
    await this.kv.requireNoExpiry();
  }

  close(): Promise<void> {
    return this.kv.client.close();
  }

  async read(keyIds: readonly string[]): Promise<Map<string, string>> {
    const keys = await Promise.all(keyIds.map((keyId) => this.readOne(keyId)));
    // Here a missing key means erased, so the mount must be seen to be still what it was.
    if (keys.includes(undefined)) await this.kv.check();
    return new Map(
      keyIds.flatMap((keyId, index) => (keys[index] === undefined ? [] : [[keyId, keys[index]]])),
    );
  }

  async create(keys: ReadonlyMap<string, string>): Promise<void> {
    await Promise.all(
      [...keys].map(async ([id, key]) => {
        const present = await this.kv.read(this.pathOf(id));
        if (present?.data) return;
        await this.kv.write(
          this.pathOf(id),
          this.kv.isVersioned ? { key, id } : { data: { key, id } },
          present?.version ?? 0,
        );
      }),
    );
  }

  delete(keyId: string): Promise<void> {
    return this.kv.remove(this.pathOf(keyId));
  }

  /** A slash in an id makes a folder, and a prefix need not end in one. */
  async list(place: string): ReturnType<AxonKeys['list']> {
    const path = this.prefix + encodePath(place);
    const folder = path.slice(0, path.lastIndexOf('/') + 1);
    const start = decodeURIComponent(path.slice(folder.length));
    const entries = (await this.kv.list(folder))
      .filter((entry) => entry.startsWith(start))
      .map((entry) => place + entry.slice(start.length));
    return {
      names: entries.filter((entry) => !entry.endsWith('/')),
      more: entries.filter((entry) => entry.endsWith('/')),
    };
  }

  async readListed(names: readonly string[]): ReturnType<AxonKeys['readListed']> {
    const secrets = await Promise.all(names.map((name) => this.readSecret(this.prefix + encodePath(name))));
    return secrets.flatMap((secret, index) => {
      // A secret that was deleted or destroyed is still listed.
      if (!secret) return [];
      const { key, id } = secret;
      const material = typeof key === 'string' ? key : undefined;
      if (typeof id === 'string') return { keyId: id, material };
      return { keyId: names[index], material, isPlusAmbiguous: names[index].includes('+') };
    });
  }

  private async readSecret(path: string): Promise<{ key?: unknown; id?: unknown } | undefined> {
    const data = (await this.kv.read(path))?.data;
    return data?.data ?? data;
  }

  private async readOne(keyId: string): Promise<string | undefined> {
    const secret = await this.readSecret(this.pathOf(keyId));
    if (!secret) return undefined;
    const { key, id = keyId } = secret;
    if (typeof key !== 'string') throw damagedStore('A secret under the prefix holds no key.');
    // A space and a plus sign lead to one secret.
    if (id !== keyId) throw unfitId('has the same path as another. Use ids with no spaces.');
    return key;
  }

  private pathOf(keyId: string): string {
    if (UNSAFE_IN_A_PATH.test(keyId))
      throw unfitId('is not safe there. Use ids with no "..", stray "/" or control characters.');
    return this.prefix + new URLSearchParams({ id: keyId }).toString().slice('id='.length);
  }
}

function encodePath(path: string): string {
  return path.split('/').map(encodeURIComponent).join('/');
}

function unfitId(problem: string): DataException {
  return new DataException(
    ErrorCode.InvalidSubjectId,
    `The Axon layout puts key ids in Vault paths, and one ${problem}`,
  );
}
