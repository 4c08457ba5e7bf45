import { deserialize, serialize } from 'node:v8';
import { SoftwareKey } from '../cipher/software-key';
import type { EngineRuntime } from '../keys/engine-runtime';
import { GcmWrapping } from '../keys/master-keys/gcm-wrapping';
import { invalidOption } from '../options';

export interface Position {
  readonly entity: string;
  readonly after: readonly unknown[];
}

/** Turns a position into text that is safe to keep: a primary key may be a subject's id, so it is encrypted. */
export class Checkpoints {
  private readonly key: SoftwareKey;
  private readonly context: Buffer;

  /** A checkpoint opens only for the same `job`. */
  constructor(keys: EngineRuntime, job: unknown) {
    this.key = new SoftwareKey(
      0,
      keys.header.deriveIndexKey('backfill checkpoint')?.toString('base64') ?? '',
    );
    this.context = Buffer.from(JSON.stringify(job));
  }

  async write(position: Position): Promise<string> {
    return (
      await new GcmWrapping(this.key).wrap([{ bytes: serialize(position), context: this.context }])
    )[0].toString('base64url');
  }

  async read(checkpoint: string): Promise<Position> {
    const [bytes] = await new GcmWrapping(this.key).unwrap([
      { bytes: Buffer.from(checkpoint, 'base64url'), context: this.context },
    ]);
    if (!bytes)
      throw invalidOption(
        'The checkpoint is damaged, or is from another backfill or key store. Start without it, which is safe.',
      );
    return deserialize(bytes) as Position;
  }
}
