import type { KeyManagementServiceClient, protos } from '@google-cloud/kms';
import type * as Crc from 'crc-32';
import type { MasterKeyItem } from '../core';
import { invalidOption, misconfiguredStore } from '../core/spi';
import { retry } from '../support/retry';
import { BadReply, bytesIn, checkCloudOptions, CloudKey, envelopeOptionsOf, type Failure } from './cloud-key';
import { EnvelopeMasterKey, type EnvelopeOptions } from './envelope-master-key';

// The package declares types only for its main file, whose functions are the same.
const crc32c = require('crc-32/crc32c') as typeof Crc;

type Checksum = protos.google.protobuf.IInt64Value;

const KEY_NAME = /^projects\/[^/]+\/locations\/[^/]+\/keyRings\/([^/]+)\/cryptoKeys\/([^/]+)$/;
/** The client takes no signal, and would go on trying for ten minutes. */
const CALL_TIMEOUT_MS = 10_000;
const ATTEMPTS_ON_BAD_CHECKSUM = 3;
const INVALID_ARGUMENT = 3;
/** The gRPC statuses that trying again does not change. A disabled or destroyed version is a failed precondition. */
const REFUSALS: Readonly<Record<number, string>> = {
  5: 'NOT_FOUND',
  7: 'PERMISSION_DENIED',
  9: 'FAILED_PRECONDITION',
  12: 'UNIMPLEMENTED',
  16: 'UNAUTHENTICATED',
};

/** Options of {@link GoogleKmsMasterKey}. */
export interface GoogleKmsMasterKeyOptions extends EnvelopeOptions {
  /** A `KeyManagementServiceClient` of @google-cloud/kms. */
  client: { encrypt(request: never): unknown; decrypt(request: never): unknown };
  /** `projects/…/locations/…/keyRings/…/cryptoKeys/…`, with no version. */
  keyName: string;
}

/** A master key in Google Cloud KMS. It is an envelope, so the number of calls does not grow with the subjects. */
export class GoogleKmsMasterKey extends EnvelopeMasterKey {
  constructor(options: GoogleKmsMasterKeyOptions) {
    const client = { name: 'KeyManagementServiceClient', method: 'decrypt' };
    checkCloudOptions('GoogleKmsMasterKey', options, client, ['keyName']);
    const key = new GoogleKey(options.client as KeyManagementServiceClient, options.keyName);
    super(key, envelopeOptionsOf(key, options));
  }
}

class GoogleKey extends CloudKey {
  protected readonly service = 'Google Cloud KMS';
  protected readonly advice =
    'Check keyName and the credentials, that the key is symmetric and its versions enabled, and that the account may encrypt and decrypt with it.';
  readonly #client: KeyManagementServiceClient;

  constructor(
    client: KeyManagementServiceClient,
    private readonly keyName: string,
  ) {
    super(nameOf(keyName));
    this.#client = client;
  }

  protected encrypt({ bytes, context, signal }: MasterKeyItem): Promise<Buffer> {
    const request = { ...this.boundTo(context), plaintext: bytes, plaintextCrc32c: checksumOf(bytes) };
    return this.call(signal, async () => {
      const [reply] = await this.#client.encrypt(request, { timeout: CALL_TIMEOUT_MS });
      if (!reply.verifiedPlaintextCrc32c || !reply.verifiedAdditionalAuthenticatedDataCrc32c)
        throw new BadReply('it did not verify a checksum');
      return verified(reply.ciphertext, reply.ciphertextCrc32c);
    });
  }

  protected decrypt({ bytes, context, signal }: MasterKeyItem): Promise<Buffer> {
    const request = { ...this.boundTo(context), ciphertext: bytes, ciphertextCrc32c: checksumOf(bytes) };
    return this.call(signal, async () => {
      const [reply] = await this.#client.decrypt(request, { timeout: CALL_TIMEOUT_MS });
      return verified(reply.plaintext, reply.plaintextCrc32c);
    });
  }

  protected sort(error: unknown): Failure {
    const { code = 'unknown' } = Object(error) as { code?: number | string };
    if (isBadChecksum(error)) return { kind: 'outage', reason: 'a checksum did not match' };
    if (code === INVALID_ARGUMENT) return { kind: 'wrong key', reason: 'INVALID_ARGUMENT' };
    const refusal = typeof code === 'number' ? REFUSALS[code] : undefined;
    return refusal ? { kind: 'refusal', reason: refusal } : { kind: 'outage', reason: `status ${code}` };
  }

  private async call(signal: AbortSignal | undefined, send: () => Promise<Buffer>): Promise<Buffer> {
    try {
      // Left to `encrypt` or `decrypt`, a failure of this is an unhandled rejection, which ends the process.
      await this.#client.initialize?.();
    } catch {
      throw misconfiguredStore(
        'The Google Cloud KMS client could not start, and does not try again. Check its credentials, and restart.',
      );
    }
    const retriesError = (error: unknown): boolean => error instanceof BadReply || isBadChecksum(error);
    return retry(send, { attempts: ATTEMPTS_ON_BAD_CHECKSUM, firstPauseMs: 10, signal, retriesError });
  }

  private boundTo(context: Buffer): protos.google.cloud.kms.v1.IDecryptRequest {
    return {
      name: this.keyName,
      additionalAuthenticatedData: context,
      additionalAuthenticatedDataCrc32c: checksumOf(context),
    };
  }
}

function nameOf(keyName: string): string {
  const match = KEY_NAME.exec(keyName);
  if (match) return `google-${match[1]}/${match[2]}`;
  throw invalidOption(
    'The option keyName must be projects/…/locations/…/keyRings/…/cryptoKeys/…, with no version after it.',
  );
}

function checksumOf(bytes: Uint8Array): { value: number } {
  return { value: crc32c.buf(bytes) >>> 0 };
}

function verified(field: unknown, checksum: Checksum | null | undefined): Buffer {
  const bytes = bytesIn(field);
  // The client gives a 64-bit integer as text, as a number or as an object.
  if (checksum?.value?.toString() === String(checksumOf(bytes).value)) return bytes;
  throw new BadReply('a checksum did not match');
}

/** A request that was damaged on its way has the same status as a wrong key. Only the message names the checksum. */
function isBadChecksum(error: unknown): boolean {
  const { code, message = '' } = Object(error) as { code?: unknown; message?: string };
  return code === INVALID_ARGUMENT && /checksum|crc32c/i.test(message);
}
