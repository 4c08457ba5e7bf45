import { createHmac } from 'node:crypto';
import { ConfigurationException, ErrorCode } from '../../core';
import type { EngineRuntime } from '../../core/keys/engine-runtime';
import type { IndexColumn, ProtectedColumn } from '../model/protected-entity';

/** A value in a condition, to be hashed when the statement is sent. Conditions are built before the engine is open. */
export class IndexParameter {
  readonly #value: string | Uint8Array;

  constructor(
    private readonly index: IndexColumn,
    value: string | Uint8Array,
  ) {
    this.#value = value;
  }

  hashWith(hasher: IndexHasher): string {
    return hasher.hash(this.index, this.#value);
  }
}

/** Makes blind index values: an HMAC under a key that differs for each column. */
export class IndexHasher {
  constructor(private readonly keys: EngineRuntime) {}

  get isReady(): boolean {
    return this.keys.header.isOpen;
  }

  hash({ name, normalize }: IndexColumn, value: string | Uint8Array): string {
    const key = this.keys.header.deriveKey(`blind index:${name}`);
    if (!key) {
      throw new ConfigurationException(
        ErrorCode.RefusedQuery,
        'A blind index needs the key store. Call engine.open() before you ask a builder for its parameters.',
      );
    }
    return createHmac('sha256', key)
      .update(typeof value === 'string' ? normalize(value) : value)
      .digest('hex')
      .slice(0, 32);
  }

  /** A replacement value gets no index: it identifies nobody, and two of them must not break a unique constraint. */
  valueFor({ index, plan }: ProtectedColumn, clear: unknown, isErased: boolean): string | null {
    const isReplacement =
      typeof plan.values === 'object' && plan.values.layers.some(({ replacement }) => replacement === clear);
    return !index || clear == null || isErased || isReplacement
      ? null
      : this.hash(index, clear as string | Uint8Array);
  }
}
