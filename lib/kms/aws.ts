import type * as Sdk from '@aws-sdk/client-kms';
import type { MasterKeyItem } from '../core';
import { missingPeer, nonEmptyText } from '../core/spi';
import {
  bytesIn,
  checkCloudOptions,
  CloudKey,
  envelopeOptionsOf,
  type Failure,
  isPassingStatus,
} from './cloud-key';
import { EnvelopeMasterKey, type EnvelopeOptions } from './envelope-master-key';

const WRONG_KEY = ['InvalidCiphertextException', 'IncorrectKeyException'];
/** These pass although their status is 400. The SDK's own list of what to retry has the names for throttling. */
const PASSING =
  /Throttl|LimitExceeded|TooManyRequests|RequestTimeout|DependencyTimeout|KeyUnavailable|KMSInternal/;
/** The SDK throws these before it sends anything. */
const UNFIT_CLIENT = /CredentialsProviderError|Region is missing|credential object is not valid/;

/** Options of {@link AwsKmsMasterKey}. */
export interface AwsKmsMasterKeyOptions extends EnvelopeOptions {
  /** A `KMSClient` of @aws-sdk/client-kms. */
  client: { send(command: never): unknown };
  /** The ARN, id or alias of a symmetric encryption key. */
  keyId: string;
}

/** A master key in AWS KMS. It is an envelope, so the number of calls does not grow with the subjects. */
export class AwsKmsMasterKey extends EnvelopeMasterKey {
  constructor(options: AwsKmsMasterKeyOptions) {
    checkCloudOptions('AwsKmsMasterKey', options, { name: 'KMSClient', method: 'send' }, ['keyId']);
    const key = new AwsKey(options.client as Sdk.KMSClient, nonEmptyText('keyId', options.keyId));
    super(key, envelopeOptionsOf(key, options));
  }
}

class AwsKey extends CloudKey {
  protected readonly service = 'AWS KMS';
  protected readonly advice =
    'Check the region and the credentials, that the key is symmetric and enabled, and that the policy allows kms:Encrypt and kms:Decrypt.';
  readonly #sdk = loadSdk();
  readonly #client: Sdk.KMSClient;

  constructor(
    client: Sdk.KMSClient,
    private readonly keyId: string,
  ) {
    super(`aws-${shortNameOf(keyId)}`);
    this.#client = client;
  }

  protected async encrypt({ bytes, signal }: MasterKeyItem, storeId: string): Promise<Buffer> {
    const command = new this.#sdk.EncryptCommand({ ...this.boundTo(storeId), Plaintext: bytes });
    return bytesIn((await this.#client.send(command, { abortSignal: signal })).CiphertextBlob);
  }

  protected async decrypt({ bytes, signal }: MasterKeyItem, storeId: string): Promise<Buffer | undefined> {
    const command = new this.#sdk.DecryptCommand({ ...this.boundTo(storeId), CiphertextBlob: bytes });
    const { Plaintext, KeyId = this.keyId } = await this.#client.send(command, { abortSignal: signal });
    // KMS itself refuses another key, but an emulator may not, and would let a wrong keyId reach production.
    const name = shortNameOf(this.keyId);
    return name.startsWith('alias/') || name === shortNameOf(KeyId) ? bytesIn(Plaintext) : undefined;
  }

  protected sort(error: unknown): Failure {
    const {
      name = 'Error',
      message,
      code,
      $metadata,
    } = Object(error) as Partial<Sdk.KMSServiceException> & { code?: string };
    const status = $metadata?.httpStatusCode;
    if (WRONG_KEY.includes(name)) return { kind: 'wrong key', reason: name };
    const unfit = UNFIT_CLIENT.exec(`${name} ${message}`);
    if (unfit) return { kind: 'refusal', reason: unfit[0] };
    const isRefusal =
      status !== undefined && status >= 400 && !isPassingStatus(status) && !PASSING.test(name);
    return { kind: isRefusal ? 'refusal' : 'outage', reason: code ?? name };
  }

  /** Without `KeyId`, KMS would decrypt with whichever key the ciphertext names, also one of another account. */
  private boundTo(storeId: string): { KeyId: string; EncryptionContext: Record<string, string> } {
    return { KeyId: this.keyId, EncryptionContext: { 'nestjs-gdpr-store': storeId } };
  }
}

/** A key's id, its ARN and the ARNs of its replicas in other regions all give one name. */
function shortNameOf(keyId: string): string {
  return keyId.replace(/^arn:.*?:(key\/|(?=alias\/))/, '');
}

function loadSdk(): typeof Sdk {
  try {
    return require('@aws-sdk/client-kms') as typeof Sdk;
  } catch (error) {
    throw missingPeer('@aws-sdk/client-kms', 'AwsKmsMasterKey', error);
  }
}
