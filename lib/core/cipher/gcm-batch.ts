import { type DataKey, NONCE_BYTES, TAG_BYTES } from './data-key';
import { type GcmBackend, JOB_FIELDS } from './gcm-backend';
import { SoftwareKey } from './software-key';

export const BATCH_JOBS = 256;
const BATCH_BYTES = 128 * 1024;
const MOST_BYTES_KEPT = 4 * 1024 * 1024;
const KEY_SLOT = 32;

/**
 * Scratch memory in which values are laid out and then sealed or opened together. Keys held in this process
 * go to the backend in one call. Others, such as an HSM's, are asked one value at a time.
 */
export class GcmBatch {
  private static spare?: GcmBatch;

  /** Replaced when it grows, so read it again after `allocate`. */
  data = Buffer.alloc(2 * BATCH_BYTES);
  private used = 0;
  private count = 0;
  private readonly jobs = new Int32Array(BATCH_JOBS * JOB_FIELDS);
  private readonly authentic = new Uint8Array(BATCH_JOBS);
  private readonly keys = Buffer.alloc(BATCH_JOBS * KEY_SLOT);
  private keysUsed = 0;
  private lastKey?: DataKey;
  private lastKeyLength = 0;
  private remote: { job: number; key: DataKey }[] = [];

  /** An empty batch. Hand it back with `release`. */
  static take(): GcmBatch {
    const batch = GcmBatch.spare ?? new GcmBatch();
    GcmBatch.spare = undefined;
    return batch;
  }

  get isFull(): boolean {
    return this.count === BATCH_JOBS || this.used >= BATCH_BYTES;
  }

  allocate(size: number): number {
    const offset = this.used;
    this.used += size;
    if (this.used > this.data.length) {
      const larger = Buffer.allocUnsafeSlow(this.used);
      this.data.copy(larger, 0, 0, offset);
      this.data.fill(0, 0, offset);
      this.data = larger;
    }
    return offset;
  }

  /** Adds a value that is laid out as AAD, nonce, text and tag, and returns its job number. */
  add(key: DataKey, start: number, nonce: number, end: number): number {
    const job = this.count++;
    if (key !== this.lastKey) {
      this.lastKey = key;
      this.lastKeyLength = key instanceof SoftwareKey ? key.dangerouslyCopyTo(this.keys, this.keysUsed) : 0;
      this.keysUsed += KEY_SLOT;
    }
    if (this.lastKeyLength === 0) this.remote.push({ job, key });
    const { jobs } = this;
    const at = job * JOB_FIELDS;
    jobs[at] = this.keysUsed - KEY_SLOT;
    jobs[at + 1] = this.lastKeyLength;
    jobs[at + 2] = start;
    jobs[at + 3] = nonce;
    jobs[at + 4] = end;
    return job;
  }

  /** Returns a promise only if some key is outside this process. */
  seal(backend: GcmBackend): Promise<void> | undefined {
    backend.seal(this.data, this.keys, this.jobs, this.count);
    if (this.remote.length === 0) return undefined;
    return this.runRemote(async (_job, key, mode, body) => {
      body.set(await key.encrypt(mode, body.subarray(0, -TAG_BYTES)));
    });
  }

  open(backend: GcmBackend): Promise<void> | undefined {
    backend.open(this.data, this.keys, this.jobs, this.count, this.authentic);
    if (this.remote.length === 0) return undefined;
    return this.runRemote(async (job, key, mode, body) => {
      const plaintext = await key.decrypt(mode, body);
      if (plaintext) body.set(plaintext);
      this.authentic[job] = plaintext ? 1 : 0;
    });
  }

  isAuthentic(job: number): boolean {
    return this.authentic[job] === 1;
  }

  /** Wipes the keys and the text, and keeps the memory for the next batch. */
  release(): void {
    // Buffer's own fill checks its arguments at a cost that shows on single objects.
    Uint8Array.prototype.fill.call(this.keys, 0, 0, this.keysUsed);
    Uint8Array.prototype.fill.call(this.data, 0, 0, this.used);
    if (this.data.length > MOST_BYTES_KEPT) return;
    this.used = this.count = this.keysUsed = 0;
    this.lastKey = undefined;
    if (this.remote.length > 0) this.remote = [];
    GcmBatch.spare = this;
  }

  private async runRemote(
    run: (
      job: number,
      key: DataKey,
      mode: { name: 'gcm'; nonce: Buffer; aad: Buffer },
      body: Buffer,
    ) => Promise<void>,
  ): Promise<void> {
    // All must have ended before the memory is used again, also when one fails.
    const outcomes = await Promise.allSettled(
      this.remote.map(({ job, key }) => {
        const [start, nonce, end] = this.jobs.subarray(job * JOB_FIELDS + 2);
        const text = nonce + NONCE_BYTES;
        const part = (from: number, to: number): Buffer => this.data.subarray(from, to);
        return run(
          job,
          key,
          { name: 'gcm', aad: part(start, nonce), nonce: part(nonce, text) },
          part(text, end),
        );
      }),
    );
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }
}
