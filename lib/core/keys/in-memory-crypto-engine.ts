import { CryptoEngine, type CryptoEngineOptions } from './crypto-engine';
import { InMemoryKeyStore } from './store/in-memory-key-store';

/** Keeps keys in memory, for tests. They are gone when the process ends, and the data with them. */
export class InMemoryCryptoEngine extends CryptoEngine {
  constructor(options: CryptoEngineOptions = {}) {
    super(new InMemoryKeyStore(true), options);
  }

  /** @internal */
  reset(): Promise<void> {
    return this.keys.restartAfter(() => (this.keys.client.store as InMemoryKeyStore).forgetSubjects());
  }
}
