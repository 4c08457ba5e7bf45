import { performance } from 'node:perf_hooks';
import { ConfigurationException, ErrorCode } from '../exceptions';
import type { EngineRuntime } from '../keys/engine-runtime';
import type { OpenSecrets } from '../keys/state/store-header';
import { derive } from '../keys/state/store-secrets';
import type { IndexScheme, Token } from './record-store';

/** Makes index tokens with the right secret. While that is being rotated, a record may have a token of either one. */
export class IndexTokens {
  constructor(protected readonly keys: EngineRuntime) {}

  /** Whether the secrets are known, and no other instance can have rotated them unnoticed. */
  get areReady(): boolean {
    return this.keys.header.areSecretsLoaded && this.keys.freshness.isFresh(performance.now());
  }

  get isRotating(): boolean {
    return this.keys.header.secrets?.step !== undefined;
  }

  /** Returns a promise only if the key store must be asked. */
  load(): Promise<void> | undefined {
    return this.areReady ? undefined : this.loadFromStore();
  }

  /** The token that a write gives this value. */
  toWrite(scheme: IndexScheme, value: string | Uint8Array): Token {
    return scheme.tokenOf(value, derive(ownSecretIn(this.secrets), scheme.name));
  }

  /** Every token that a record with this value may have. The old secret's comes first. */
  toFind(scheme: IndexScheme, value: string | Uint8Array): Token[] {
    return this.keysOf(scheme).map((key) => scheme.tokenOf(value, key));
  }

  keysOf({ name }: IndexScheme): Buffer[] {
    const { index, nextIndex } = this.secrets;
    return (nextIndex ? [index, nextIndex] : [index]).map((secret) => derive(secret, name));
  }

  /** To be awaited between making tokens and sending a statement that has them. */
  beforeWriting(): Promise<void> | undefined {
    return undefined;
  }

  protected get secrets(): OpenSecrets {
    const { secrets } = this.keys.header;
    if (secrets) return secrets;
    throw new ConfigurationException(
      ErrorCode.RefusedQuery,
      'A blind index needs the key store. Call engine.open() before you ask a builder for its parameters.',
    );
  }

  private async loadFromStore(): Promise<void> {
    const { keys } = this;
    const isFirst = !keys.header.isOpen;
    await keys.beginSession();
    await keys.header.loadSecrets();
    if (isFirst) await keys.indexes.untilCaughtUp();
  }
}

/** The secret whose tokens a finished write leaves. The next one takes over once every instance looks for it. */
export function ownSecretIn({ index, nextIndex, step }: OpenSecrets): Buffer {
  return nextIndex && step !== 'announced' ? nextIndex : index;
}
