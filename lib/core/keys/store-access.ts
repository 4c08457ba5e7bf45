import { type CryptoEngine, keysOf } from './crypto-engine';
import { HEADER_ADDRESS } from './store/key-record';
import type { KeyStore } from './store/key-store';

/** An engine's key store, for tools that must look at it directly: the command and the conformance checks. */
export interface StoreAccess {
  readonly store: KeyStore;
  /** The address of the key's row. The engine must be open. */
  readonly addressOf: (keyId: string) => string;
  /** Whether any subject has a row. Asking does not set an unused store up, which would make it look used. */
  isInUse(): Promise<boolean>;
}

export function storeAccessOf(engine: CryptoEngine): StoreAccess {
  const { client, header, layout } = keysOf(engine, 'This');
  return {
    store: client.store,
    addressOf: (keyId) => header.addressOf(keyId),
    async isInUse(): Promise<boolean> {
      // The Axon layout has no header to go by, and its ids cannot be listed.
      if (!layout.keepsHistory) return true;
      const isClosed = !header.isOpen;
      if (isClosed) await client.call('connect', (store) => store.open?.());
      const rows = await client.call('scan', (store) => store.scan?.('', 2));
      const isUsed = rows ? rows.length > 1 : (await client.readRow(HEADER_ADDRESS)) !== undefined;
      if (isClosed) await client.call('close', (store) => store.close?.());
      return isUsed;
    },
  };
}
