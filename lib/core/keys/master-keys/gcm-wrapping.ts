import { randomBytes } from 'node:crypto';
import { type DataKey, NONCE_BYTES } from '../../cipher/data-key';
import { chunksOf } from '../../../support/values';
import { Pacer } from '../../../support/pacer';
import type { MasterKeyItem } from './master-key';

/** Wraps each item with the key as a nonce, the AES-GCM ciphertext and the tag, with its context as the AAD. */
export class GcmWrapping {
  constructor(private readonly key: DataKey) {}

  wrap(items: readonly MasterKeyItem[]): Promise<Buffer[]> {
    return paced(items, async ({ bytes, context }) => {
      const nonce = randomBytes(NONCE_BYTES);
      return Buffer.concat([nonce, await this.key.encrypt({ name: 'gcm', nonce, aad: context }, bytes)]);
    });
  }

  unwrap(items: readonly MasterKeyItem[]): Promise<(Buffer | undefined)[]> {
    return paced(items, async ({ bytes, context }) => {
      const nonce = bytes.subarray(0, NONCE_BYTES);
      return this.key.decrypt({ name: 'gcm', nonce, aad: context }, bytes.subarray(NONCE_BYTES));
    });
  }
}

async function paced<T>(
  items: readonly MasterKeyItem[],
  run: (item: MasterKeyItem) => Promise<T>,
): Promise<T[]> {
  const results: T[] = [];
  const pacer = new Pacer();
  for (const chunk of chunksOf(items, 256)) {
    results.push(...(await Promise.all(chunk.map(run))));
    if (pacer.isDue(chunk.length)) await pacer.pause();
  }
  return results;
}
