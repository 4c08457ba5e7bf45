import type { CryptographyClient } from '@azure/keyvault-keys';
import { hash } from 'node:crypto';
import type { MasterKeyItem } from '../core';
import { invalidOption, oneOf } from '../core/spi';
import {
  bytesIn,
  checkCloudOptions,
  CloudKey,
  envelopeOptionsOf,
  type Failure,
  isPassingStatus,
} from './cloud-key';
import { EnvelopeMasterKey, type EnvelopeOptions } from './envelope-master-key';

type Algorithm = NonNullable<AzureKeyVaultMasterKeyOptions['algorithm']>;

const VERSIONED_KEY = /\/keys\/([^/]+)\/([^/?]+)$/;
/** A key's name may be as long as a whole id, and the version must not be cut off. */
const LONGEST_NAME_IN_ID = 80;
const BAD_REQUEST = 400;
/** What the credentials of @azure/identity throw when there are none, or they are refused. */
const UNFIT_CREDENTIAL = /^(CredentialUnavailable|(Aggregate)?Authentication(Required)?)Error$/;
/** The client itself checks these, and throws errors that have only a message. */
const UNFIT_KEY = /expired|can't be used before|not supported|Unable to support|does not match/;

/** Options of {@link AzureKeyVaultMasterKey}. */
export interface AzureKeyVaultMasterKeyOptions extends EnvelopeOptions {
  /** A `CryptographyClient` of @azure/keyvault-keys, for one version of a key. */
  client: {
    readonly keyID?: string;
    wrapKey(algorithm: never, key: never): unknown;
    unwrapKey(algorithm: never, encryptedKey: never): unknown;
  };
  /** Default `'RSA-OAEP-256'`. An AES key in a Managed HSM needs `'A256KW'`. */
  algorithm?: 'RSA-OAEP-256' | 'A256KW';
}

/** A master key in Azure Key Vault. It is an envelope, so the number of calls does not grow with the subjects. */
export class AzureKeyVaultMasterKey extends EnvelopeMasterKey {
  constructor(options: AzureKeyVaultMasterKeyOptions) {
    const client = { name: 'CryptographyClient', method: 'unwrapKey' };
    checkCloudOptions('AzureKeyVaultMasterKey', options, client, ['algorithm']);
    const algorithm = oneOf('algorithm', options.algorithm, ['RSA-OAEP-256', 'A256KW']);
    const key = new AzureKey(options.client as CryptographyClient, algorithm);
    super(key, envelopeOptionsOf(key, options));
  }
}

class AzureKey extends CloudKey {
  protected readonly service = 'Azure Key Vault';
  protected readonly advice =
    'Check the URL and the credential, that the key is enabled and suits the algorithm, and that the role allows wrap and unwrap.';
  readonly #client: CryptographyClient;

  constructor(
    client: CryptographyClient,
    private readonly algorithm: Algorithm,
  ) {
    super(nameOf(client.keyID));
    this.#client = client;
  }

  /** Neither algorithm takes associated data, so a digest of the context is wrapped with the key. */
  protected async encrypt({ bytes, context, signal }: MasterKeyItem): Promise<Buffer> {
    const bound = Buffer.concat([hash('sha256', context, 'buffer'), bytes]);
    return bytesIn((await this.#client.wrapKey(this.algorithm, bound, { abortSignal: signal })).result);
  }

  protected async decrypt({ bytes, context, signal }: MasterKeyItem): Promise<Buffer | undefined> {
    const digest = hash('sha256', context, 'buffer');
    const bound = bytesIn(
      (await this.#client.unwrapKey(this.algorithm, bytes, { abortSignal: signal })).result,
    );
    return digest.equals(bound.subarray(0, digest.length)) ? bound.subarray(digest.length) : undefined;
  }

  protected sort(error: unknown): Failure {
    const {
      name = 'Error',
      message = '',
      code,
      statusCode,
    } = Object(error) as Partial<Error> & { code?: string; statusCode?: number };
    if (UNFIT_CREDENTIAL.test(name)) return { kind: 'refusal', reason: name };
    if (statusCode === undefined) {
      const unfit = code === undefined ? UNFIT_KEY.exec(message) : null;
      return unfit
        ? { kind: 'refusal', reason: `the client says "${unfit[0]}"` }
        : { kind: 'outage', reason: code ?? name };
    }
    const reason = `${statusCode} ${code ?? name}`;
    if (statusCode < BAD_REQUEST || isPassingStatus(statusCode)) return { kind: 'outage', reason };
    return { kind: statusCode === BAD_REQUEST ? 'wrong key' : 'refusal', reason };
  }
}

function nameOf(keyUrl = ''): string {
  const match = VERSIONED_KEY.exec(keyUrl);
  if (match) return `azure-${match[1].slice(0, LONGEST_NAME_IN_ID)}/${match[2]}`.toLowerCase();
  throw invalidOption(
    'AzureKeyVaultMasterKey needs a client whose key URL ends in a version. Without one, rotating the key in Azure ' +
      'would make every stored key unreadable.',
  );
}
