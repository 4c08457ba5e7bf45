import { isTextOrBytes } from '../../../support/values';
import { GcmBatch } from '../../cipher/gcm-batch';
import { MAX_STORED_BYTES } from '../../limits';
import { mayBeAxonFormat, readAxonMessage } from './axon-format';
import { claimsDefaultFormat, readMessage } from './default-format';
import type { Description } from './payload';

export type Format = 'default' | 'axon';

/** A quick test that every ciphertext passes, and very little else. */
export function mayBeCiphertext(value: unknown): boolean {
  return isTextOrBytes(value) && (claimsDefaultFormat(value) || mayBeAxonFormat(value));
}

/** Reads what a well-formed ciphertext of either format says about itself. With no key, that proves nothing. */
export function describeCiphertext(value: unknown, isSerialized: boolean): Description | undefined {
  if (!isTextOrBytes(value) || value.length > MAX_STORED_BYTES) return undefined;
  if (!claimsDefaultFormat(value)) return readAxonMessage(value, isSerialized);
  const batch = GcmBatch.take();
  const message = readMessage(batch, value, 0);
  batch.release();
  return message;
}
