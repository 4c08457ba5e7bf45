import {
  ErrorCode,
  GdprException,
  KeyStoreUnavailableException,
  type MasterKey,
  type MasterKeyItem,
} from '../core';
import { invalidOption, misconfiguredStore, rejectUnknownOptions } from '../core/spi';
import type { EnvelopeOptions } from './envelope-master-key';

const LONGEST_ID = 128;

/** What an error of a cloud client means. */
export interface Failure {
  /** An outage may pass, a wrong key did not write the ciphertext, and a refusal needs an operator. */
  readonly kind: 'outage' | 'wrong key' | 'refusal';
  /** The error's name or status. Its message is left out, since a client may quote its request there. */
  readonly reason: string;
}

/** One key in a cloud's service, one call for each item. Only an envelope uses it, so there are few. */
export abstract class CloudKey implements MasterKey {
  readonly id: string;
  protected abstract readonly service: string;
  /** What to check after a refusal. */
  protected abstract readonly advice: string;

  protected constructor(name: string) {
    this.id = name.slice(0, LONGEST_ID);
  }

  wrap(items: readonly MasterKeyItem[], storeId: string): Promise<Buffer[]> {
    return Promise.all(
      items.map((item) =>
        this.encrypt(item, storeId).catch((error: unknown) => {
          throw this.exceptionFor(error, 'wrap');
        }),
      ),
    );
  }

  unwrap(items: readonly MasterKeyItem[], storeId: string): Promise<(Buffer | undefined)[]> {
    return Promise.all(
      items.map((item) =>
        this.decrypt(item, storeId).catch((error: unknown) => {
          if (this.sort(error).kind === 'wrong key') return undefined;
          throw this.exceptionFor(error, 'unwrap');
        }),
      ),
    );
  }

  protected abstract encrypt(item: MasterKeyItem, storeId: string): Promise<Buffer>;
  protected abstract decrypt(item: MasterKeyItem, storeId: string): Promise<Buffer | undefined>;
  protected abstract sort(error: unknown): Failure;

  private exceptionFor(error: unknown, operation: 'wrap' | 'unwrap'): GdprException {
    if (error instanceof GdprException) return error;
    const { kind, reason } =
      error instanceof BadReply ? { kind: 'outage', reason: error.message } : this.sort(error);
    const what = `to ${operation} with the master key "${this.id}" (${reason})`;
    return kind === 'outage'
      ? new KeyStoreUnavailableException(
          ErrorCode.KeyStoreUnavailable,
          `${this.service} failed ${what}. Check that it is reachable and within its quota, and try again.`,
        )
      : misconfiguredStore(`${this.service} refused ${what}. ${this.advice}`);
  }
}

/** Checks what all cloud master keys have in common. `method` is one that the right client has. */
export function checkCloudOptions(
  where: string,
  options: EnvelopeOptions & { client: unknown },
  client: { readonly name: string; readonly method: string },
  own: readonly string[],
): void {
  const given = Object(options) as Partial<typeof options>;
  rejectUnknownOptions(where, given, ['client', ...own, 'id', 'cacheMs']);
  if (typeof Reflect.get(Object(given.client) as object, client.method) !== 'function')
    throw invalidOption(`${where} needs a ${client.name} as its client.`);
}

export function envelopeOptionsOf(key: CloudKey, { id = key.id, cacheMs }: EnvelopeOptions): EnvelopeOptions {
  return { id, cacheMs };
}

/** A reply that lacks its bytes comes from something other than the service, such as a proxy. */
export function bytesIn(field: unknown): Buffer {
  if (field instanceof Uint8Array && field.length > 0) return Buffer.from(field);
  throw new BadReply('an empty reply');
}

/** A reply that was damaged on its way. Its message is the library's own. */
export class BadReply extends Error {}

export function isPassingStatus(status: number): boolean {
  return status === 408 || status === 429 || status >= 500;
}
