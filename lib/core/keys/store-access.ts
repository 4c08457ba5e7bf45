import { type CryptoEngine, keysOf } from './crypto-engine';
import { HEADER_ADDRESS } from './store/key-record';
import type { KeyStore } from './store/key-store';

/** An engine's key store, for tools that must look at it directly: the command and the conformance checks. */
export interface StoreAccess {
  readonly store: KeyStore;
  /** The address of the key's row. The engine must be open. */
  readonly addressOf: (keyId: string) => string;
  readonly cipher: 'native' | 'node:crypto';
  /** Whether it has a header, and any other row. Asking does not set an unused store up, which would make it look used. */
  use(): Promise<'never' | 'set-up' | 'keys'>;
  /** `'unused'` is for a master key that `rewrap` has yet to bring in. That shows only once the engine is open. */
  masterKey(): 'in-use' | 'unused' | 'none' | 'needless' | 'impossible';
  /** Inside `work`, restricted values match look-ups. Unlike `withAccess` it logs nothing, so show no value. */
  despiteRestrictions<T>(work: () => Promise<T>): Promise<T>;
  /** Whether a rotation of the index secret has come as far as moving the tables. */
  isMovingIndexes(): Promise<boolean>;
}

export function storeAccessOf(engine: CryptoEngine): StoreAccess {
  const { client, header, layout, backend, grants } = keysOf(engine, 'This');
  return {
    store: client.store,
    addressOf: (keyId) => header.addressOf(keyId),
    cipher: backend.name,
    despiteRestrictions: (work) => grants.during(work),
    async use(): ReturnType<StoreAccess['use']> {
      // The Axon layout has no header to go by, and its ids cannot be listed.
      if (!layout.keepsHistory) return 'keys';
      const isClosed = !header.isOpen;
      if (isClosed) await client.call('connect', (store) => store.open?.());
      const rows = await client.call('scan', (store) => store.scan?.('', 2));
      const hasHeader = rows ? rows.length > 0 : (await client.readRow(HEADER_ADDRESS)) !== undefined;
      if (isClosed) await client.call('close', (store) => store.close?.());
      if (!hasHeader) return 'never';
      return rows?.length === 1 ? 'set-up' : 'keys';
    },
    async isMovingIndexes(): Promise<boolean> {
      await keysOf(engine, 'This').beginSession();
      return (await header.refresh()).indexRotation?.step === 'moving';
    },
    masterKey(): ReturnType<StoreAccess['masterKey']> {
      if (!layout.keepsHistory) return 'impossible';
      if ('keyFactory' in client.store) return 'needless';
      return header.masterKeyUse;
    },
  };
}
