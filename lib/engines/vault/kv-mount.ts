import { misconfiguredStore } from '../../core/spi';
import { type Answer, isSuccess, type Method, unexpected } from './http';
import type { VaultClient } from './vault-client';

interface Metadata {
  readonly version: number;
  readonly deletion_time?: string;
}

/** A secret. `data` is missing if its present version was deleted or destroyed. KV v1 has no `version`. */
export interface Secret {
  readonly data?: Record<string, unknown>;
  readonly version?: number;
}

/** One KV mount, of either version. Paths are relative to the mount, and already encoded. */
export class KvMount {
  constructor(
    readonly client: VaultClient,
    private readonly mount: string,
    private readonly allowsUnsafeV1: boolean,
    private readonly known: { version?: 1 | 2 } = {},
    private readonly signal?: AbortSignal,
  ) {}

  /** The same mount, whose requests end when the signal aborts. */
  withSignal(signal: AbortSignal): KvMount {
    return new KvMount(this.client, this.mount, this.allowsUnsafeV1, this.known, signal);
  }

  get isVersioned(): boolean {
    return this.known.version === 2;
  }

  /** Asks what the mount is. With the wrong version, Vault accepts writes and deletes that do nothing. */
  async check(): Promise<void> {
    const answer = await this.request<{ type: string; path: string; options?: { version?: string } }>(
      'GET',
      `sys/internal/ui/mounts/${this.mount}`,
    );
    const isUnknownMount = answer.status === 403 && answer.errors?.[0]?.includes('preflight');
    if (!answer.data && !isUnknownMount && answer.status !== 404) throw unexpected(answer);
    if (answer.data?.type !== 'kv' || answer.data.path !== `${decodeURIComponent(this.mount)}/`) {
      const problem = `Vault has no KV mount "${this.mount}" for this token. Check address, namespace, mount and the policy.`;
      // A node that hands over the lead unloads its mounts, so losing a known one is an outage.
      throw this.known.version ? new Error(problem) : misconfiguredStore(problem);
    }
    const version = answer.data.options?.version === '2' ? 2 : 1;
    if (version !== (this.known.version ?? version))
      throw misconfiguredStore(`The mount "${this.mount}" has changed its version. Restart.`);
    this.known.version = version;
  }

  async read(path: string): Promise<Secret | undefined> {
    const answer = await this.request<{ data?: Secret['data']; metadata?: Metadata }>(
      'GET',
      this.at('data', path),
    );
    if (isAbsence(answer)) return undefined;
    if (!this.isVersioned && answer.status === 200 && answer.data) return { data: answer.data };
    const version = answer.data?.metadata?.version;
    if (version === undefined || (answer.status !== 200 && answer.status !== 404)) throw unexpected(answer);
    // A write that was refused for this has still been stored.
    if (answer.status === 200 && answer.data?.metadata?.deletion_time) throw this.expiresKeys();
    return { version, data: answer.data?.data ?? undefined };
  }

  /** Writes if the secret's version is `expected`, where 0 means absent. KV v1 cannot check, so ask it first. */
  async write(path: string, data: object, expected: number): Promise<boolean> {
    if (!this.isVersioned && !this.allowsUnsafeV1) {
      throw misconfiguredStore(
        `"${this.mount}" is a KV v1 mount, where two instances that create one key together can overwrite each ` +
          `other and lose data. Use KV v2, or accept that with allowUnsafeKvV1: true.`,
      );
    }
    const body = this.isVersioned ? { options: { cas: expected }, data } : data;
    const answer = await this.request<Metadata>('POST', this.at('data', path), body);
    if (answer.status === 400 && answer.errors?.[0]?.includes('did not match the current version'))
      return false;
    // A policy without "update" answers a conflict with 403.
    if (answer.status === 403 && expected === 0 && (await this.read(path))) return false;
    if (!isSuccess(answer) || (this.isVersioned && answer.data?.version !== expected + 1))
      throw unexpected(answer);
    if (answer.data?.deletion_time) throw this.expiresKeys();
    return true;
  }

  /** Destroys the versions before `version`. An overwritten version can otherwise still be read. */
  async destroyBefore(path: string, version: number): Promise<void> {
    if (!this.isVersioned) return;
    const versions = Array.from({ length: version - 1 }, (_, index) => index + 1).slice(-900);
    // This ignores the signal, because a key that was overwritten must go even if nobody waits any more.
    expectSuccess(await this.client.request('POST', this.at('destroy', path), { versions }));
  }

  /** Removes the secret with all its versions. KV v2's plain delete could be undone. */
  async remove(path: string): Promise<void> {
    expectSuccess(await this.request('DELETE', this.at('metadata', path)));
  }

  async list(folder: string): Promise<string[]> {
    const answer = await this.request<{ keys: string[] }>('GET', `${this.at('metadata', folder)}?list=true`);
    if (isAbsence(answer)) return [];
    if (!answer.data?.keys) throw unexpected(answer);
    return answer.data.keys;
  }

  /** The policy need not allow this. Each read and write is checked too. */
  async requireNoExpiry(): Promise<void> {
    if (!this.isVersioned) return;
    const { data } = await this.request<{ delete_version_after?: string }>('GET', `${this.mount}/config`);
    if (/[1-9]/.test(data?.delete_version_after ?? '')) throw this.expiresKeys();
  }

  private expiresKeys(): Error {
    return misconfiguredStore(
      `The mount "${this.mount}" has delete_version_after set, and would delete keys. Set it to 0s, and write each secret that already has a deletion time again, unchanged.`,
    );
  }

  private request<Data>(method: Method, path: string, body?: object): Promise<Answer<Data>> {
    return this.client.request(method, path, body, this.signal);
  }

  private at(endpoint: string, path: string): string {
    return this.isVersioned ? `${this.mount}/${endpoint}/${path}` : `${this.mount}/${path}`;
  }
}

function expectSuccess(answer: Answer): void {
  if (!isSuccess(answer)) throw unexpected(answer);
}

/** Vault has many a 404. Only this one says that the secret is not there. */
function isAbsence({ status, errors }: Answer): boolean {
  return status === 404 && errors?.length === 0;
}
