import { channel } from 'node:diagnostics_channel';

/** Published on `nestjs-gdpr:cache` for each batch of key look-ups. */
export interface CacheMessage {
  readonly hits: number;
  readonly misses: number;
}

/** Published on `nestjs-gdpr:store` for each call to the key store. */
export interface StoreMessage {
  readonly operation: string;
  readonly durationMs: number;
  readonly failed: boolean;
}

/** Published on `nestjs-gdpr:erasure` for each erasure. */
export interface ErasureMessage {
  readonly destroyedKeys: number;
  readonly durationMs: number;
}

interface TypedChannel<Message> {
  readonly hasSubscribers: boolean;
  publish(message: Message): void;
}

export const cacheChannel: TypedChannel<CacheMessage> = channel('nestjs-gdpr:cache');
export const storeChannel: TypedChannel<StoreMessage> = channel('nestjs-gdpr:store');
export const erasureChannel: TypedChannel<ErasureMessage> = channel('nestjs-gdpr:erasure');

/** For what goes wrong where no caller can be told. */
export function warn(message: string): void {
  process.emitWarning(message, { type: 'GdprWarning' });
}
