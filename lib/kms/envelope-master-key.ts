import type { MasterKey, MasterKeyItem } from '../core';
import { invalidOption, nonEmptyText, rejectUnknownOptions, wholeNumber } from '../core/spi';
import { BranchCache } from './branch-cache';
import { DirectWrapping } from './direct-wrapping';

const DEFAULT_CACHE_MS = 5 * 60 * 1000;

/** Options of {@link EnvelopeMasterKey}, and of the master keys that extend it. */
export interface EnvelopeOptions {
  /** The name that is stored beside each wrapped key. By default it is made from the name of the key. */
  id?: string;
  /** How long an instance may go on using keys after the master key was disabled. Default 300,000. */
  cacheMs?: number;
}

/** Lets any master key wrap one branch key, which wraps the subject keys in this process. */
export class EnvelopeMasterKey implements MasterKey {
  readonly id: string;
  /** @internal The engine uses these in place of `wrap` and `unwrap`. */
  readonly branches: BranchCache;
  readonly #masterKey: MasterKey;
  readonly #direct: DirectWrapping;

  constructor(masterKey: MasterKey, options: EnvelopeOptions = {}) {
    const { id, wrap, unwrap } = Object(masterKey) as Record<string, unknown>;
    if (typeof id !== 'string' || typeof wrap !== 'function' || typeof unwrap !== 'function')
      throw invalidOption('EnvelopeMasterKey needs a MasterKey, which has an id, wrap and unwrap.');
    rejectUnknownOptions(new.target.name, options, ['id', 'cacheMs']);
    this.id = nonEmptyText('id', options.id ?? `envelope-${id}`);
    this.branches = new BranchCache(masterKey, wholeNumber('cacheMs', options.cacheMs, DEFAULT_CACHE_MS));
    this.#masterKey = masterKey;
    this.#direct = new DirectWrapping(this.branches);
  }

  /** For a master key of your own that delegates to this one. Each result holds its wrapped branch key. */
  wrap(items: readonly MasterKeyItem[], storeId: string): Promise<Buffer[]> {
    return this.#direct.wrap(items, storeId);
  }

  /** Reverses `wrap`. Gives `undefined` for a key that does not authenticate. */
  unwrap(items: readonly MasterKeyItem[], storeId: string): Promise<(Buffer | undefined)[]> {
    return this.#direct.unwrap(items, storeId);
  }

  /** Forgets the branch keys. The engine calls it when it closes. A cloud client stays open, since it is yours. */
  async close(): Promise<void> {
    this.branches.forget();
    this.#direct.forget();
    await this.#masterKey.close?.();
  }
}
