import { randomBytes } from 'node:crypto';
import { NONCE_BYTES } from '../../cipher/data-key';
import { SoftwareKey } from '../../cipher/software-key';
import type { KeyRecord, SealedKeyId } from '../store/key-record';
import type { StoreHeader } from './store-header';
import type { StoreView } from './store-view';

/** Hides the length of a key id. */
const PADDED_TO = 64;

/**
 * The ledger knows a key only by its digest, but a table is searched by id, and a listener is told the id. So a
 * record holds its key id, encrypted, for as long as such work may be to come.
 */
export class SealedKeyIds {
  constructor(
    private readonly header: StoreHeader,
    private readonly view: StoreView,
  ) {}

  seal(keyId: string, address: string, prefixLength: number | undefined): SealedKeyId {
    const json = Buffer.from(JSON.stringify(keyId));
    const padded = Buffer.alloc(Math.ceil(json.length / PADDED_TO) * PADDED_TO, ' ');
    json.copy(padded);
    const nonce = randomBytes(NONCE_BYTES);
    const sealed = this.key.encrypt({ name: 'gcm', nonce, aad: Buffer.from(address) }, padded);
    return {
      sealedKeyId: Buffer.concat([nonce, sealed]).toString('base64'),
      sealedPrefixLength: prefixLength,
      sealedAfter: this.view.head?.sequence ?? 0,
    };
  }

  /** Keeps the record's key id until the change that is about to be made has been followed up too. */
  renew({ sealedKeyId, sealedPrefixLength }: KeyRecord): SealedKeyId | undefined {
    if (sealedKeyId === undefined) return undefined;
    return { sealedKeyId, sealedPrefixLength, sealedAfter: this.view.head?.sequence ?? 0 };
  }

  open({ address, sealedKeyId }: KeyRecord): string | undefined {
    if (sealedKeyId === undefined) return undefined;
    const bytes = Buffer.from(sealedKeyId, 'base64');
    const mode = { name: 'gcm', nonce: bytes.subarray(0, NONCE_BYTES), aad: Buffer.from(address) } as const;
    const json = this.key.decrypt(mode, bytes.subarray(NONCE_BYTES));
    return json && (JSON.parse(json.toString()) as string);
  }

  private get key(): SoftwareKey {
    return new SoftwareKey(0, (this.header.deriveKey('erased key ids') as Buffer).toString('base64'));
  }
}
