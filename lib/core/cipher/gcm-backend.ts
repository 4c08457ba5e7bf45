import { createCipheriv, createDecipheriv } from 'node:crypto';
import { NONCE_BYTES, TAG_BYTES } from './data-key';
import { GCM_OPTIONS, gcmAlgorithm } from './software-key';

/** A job is this many integers: key offset, key length, then where its AAD starts, its nonce starts and it ends. */
export const JOB_FIELDS = 5;

/**
 * Runs AES-GCM in place on many values, each laid out in `data` as AAD, nonce, text, tag.
 * Jobs with a key length of 0 are skipped.
 */
export interface GcmBackend {
  readonly name: 'native' | 'node:crypto';
  seal(data: Buffer, keys: Buffer, jobs: Int32Array, count: number): void;
  /** Sets `authentic[job]` to 1 or 0, and leaves no plaintext of a job that got 0. */
  open(data: Buffer, keys: Buffer, jobs: Int32Array, count: number, authentic: Uint8Array): void;
}

/** Cheaper than `Buffer.subarray`, and `node:crypto` takes it too. */
function view(memory: ArrayBufferLike, start: number, end: number): Uint8Array {
  return new Uint8Array(memory, start, end - start);
}

/** The backend that needs no compiler. */
export const nodeCryptoBackend: GcmBackend = {
  name: 'node:crypto',

  seal(data, keys, jobs, count): void {
    forEachJob(data, keys, jobs, count, (_job, key, aad, nonce, text, tag) => {
      const cipher = createCipheriv(gcmAlgorithm(key.length), key, nonce, GCM_OPTIONS).setAAD(aad);
      text.set(cipher.update(text));
      cipher.final();
      tag.set(cipher.getAuthTag());
    });
  },

  open(data, keys, jobs, count, authentic): void {
    forEachJob(data, keys, jobs, count, (job, key, aad, nonce, text, tag) => {
      const decipher = createDecipheriv(gcmAlgorithm(key.length), key, nonce, GCM_OPTIONS);
      const plaintext = decipher.setAAD(aad).setAuthTag(tag).update(text);
      try {
        decipher.final();
        text.set(plaintext);
        authentic[job] = 1;
      } catch {
        text.fill(0);
        authentic[job] = 0;
      }
    });
  },
};

function forEachJob(
  data: Buffer,
  keys: Buffer,
  jobs: Int32Array,
  count: number,
  run: (
    job: number,
    key: Uint8Array,
    aad: Uint8Array,
    nonce: Uint8Array,
    text: Uint8Array,
    tag: Uint8Array,
  ) => void,
): void {
  const { buffer: memory, byteOffset: base } = data;
  for (let job = 0, at = 0; job < count; job++, at += JOB_FIELDS) {
    if (jobs[at + 1] === 0) continue;
    const key = keys.byteOffset + jobs[at];
    const nonce = base + jobs[at + 3];
    const tag = base + jobs[at + 4] - TAG_BYTES;
    run(
      job,
      view(keys.buffer, key, key + jobs[at + 1]),
      view(memory, base + jobs[at + 2], nonce),
      view(memory, nonce, nonce + NONCE_BYTES),
      view(memory, nonce + NONCE_BYTES, tag),
      view(memory, tag, tag + TAG_BYTES),
    );
  }
}
