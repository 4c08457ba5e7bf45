import { randomFillSync } from 'node:crypto';
import { startupSnapshot } from 'node:v8';
import { NONCE_BYTES } from './data-key';

// One call to the generator costs more than encrypting a field, so it fills a pool.
const pool = Buffer.alloc(NONCE_BYTES * 1024);
let used = pool.length;

// Every process started from a snapshot would otherwise repeat the same nonces.
if (startupSnapshot.isBuildingSnapshot()) startupSnapshot.addSerializeCallback(() => (used = pool.length));

export function writeNonce(target: Buffer, offset: number): void {
  if (used === pool.length) {
    randomFillSync(pool);
    used = 0;
  }
  for (let index = 0; index < NONCE_BYTES; index++) target[offset + index] = pool[used++];
}
