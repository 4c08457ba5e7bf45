import { createHash, randomBytes } from 'node:crypto';
import type { GcmBackend } from '../cipher/gcm-backend';
import { GcmBatch } from '../cipher/gcm-batch';
import { SoftwareKey } from '../cipher/software-key';
import { addForSealing, sealedBytes, sealedText } from './formats/default-format';
import type { PersonalValue } from './personal-value';

// An erased value names a destroyed generation of its key. One that moves to another key needs such a generation
// there, although that key may be alive. So each key id has one generation that never had a key.

export function keylessGenerationOf(keyId: string): number {
  return createHash('sha256').update(`erased:${keyId}`).digest().readUIntBE(0, 6);
}

/** Turns a value that an inspection found erased into an empty ciphertext, which reads as erased under its present key id. */
export async function markAsErased(value: PersonalValue, backend: GcmBackend): Promise<void> {
  if (!value.erasure) return;
  const { layer, about } = value.erasure;
  const { kind, partial, typeName, typeRevision } = about;
  const generation = keylessGenerationOf(value.keyIds[layer] as string);
  const key = new SoftwareKey(generation, randomBytes(32).toString('base64'));
  const payload = { kind, depth: layer, partial, typeName, typeRevision, content: '' };
  const batch = GcmBatch.take();
  try {
    const span = addForSealing(batch, key, payload, 0, value.rule.layers[layer].context);
    await batch.seal(backend);
    value.value = value.isBinary ? sealedBytes(batch, span) : sealedText(batch, span);
    value.isStored = value.wasStored;
  } finally {
    batch.release();
  }
}
