import { DecryptCommand } from '@aws-sdk/client-kms';
import { status } from '@grpc/grpc-js';
import { PassThroughClient } from 'google-auth-library';
import { inspect } from 'node:util';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { AwsKmsMasterKey, AzureKeyVaultMasterKey, GoogleKmsMasterKey } from '../../lib/kms';
import { failureOf } from '../support/kit';
import { awsClientAt, startMoto } from '../support/kms/aws';
import { azureError, startKeyVault } from '../support/kms/azure';
import { crc32c, googleKeyName, startCloudKms } from '../support/kms/google';
import { serveJson } from '../support/kms/http';
import { notes, wrappableStore } from '../support/kms/kit';
import { describeWith } from '../support/needs';

const [OUTAGE, WRONG_KEY, MISCONFIGURED] = ['GDPR-5001', 'GDPR-5003', 'GDPR-5005'];
const codeOfStart = async (store, masterKey) =>
  (await failureOf(store.instance(masterKey).engine.open())).code;

async function storeUnder(masterKey) {
  const store = wrappableStore();
  await store.instance(masterKey).engine.open();
  return store;
}

/** `cloud` gives `key(which)`, for the first or another of the service's keys, and the calls that the service got. */
function actsAsAnEnvelope(cloud: () => Promise<{ key(which: 0 | 1, options?): any; calls: string[] }>) {
  it('is called once for a cold read of all subjects', async () => {
    const { key, calls } = await cloud();
    const store = wrappableStore();
    const stored = await store.instance(key(0)).encrypter.encrypt(notes(300));
    expect(calls.splice(0)).toHaveLength(2);
    expect(await store.instance(key(0)).encrypter.decrypt(stored)).toEqual(notes(300));
    expect(calls).toHaveLength(1);
  });

  it('tells another key from its own, also under the same id', async () => {
    const { key } = await cloud();
    expect(key(0).id).not.toBe(key(1).id);
    const store = await storeUnder(key(0));
    expect(await codeOfStart(store, key(1, { id: key(0).id }))).toBe(WRONG_KEY);
  });

  it("does not open another store's branch key", async () => {
    const { key } = await cloud();
    const store = await storeUnder(key(0));
    store.put('store', { ...store.bodyAt('store'), id: 'f'.repeat(32) });
    expect(await codeOfStart(store, key(0))).toBe(WRONG_KEY);
  });
}

describeWith('moto', 'AwsKmsMasterKey on moto', () => {
  let moto: Awaited<ReturnType<typeof startMoto>>;
  beforeAll(async () => void (moto = await startMoto()));
  afterAll(() => moto?.stop());

  actsAsAnEnvelope(async () => {
    const [keyIds, calls, client] = [[await moto.newKey(), await moto.newKey()], [], awsClientAt(moto.port)];
    client.middlewareStack.add((next, { commandName }) => (request) => {
      calls.push(commandName);
      return next(request);
    });
    return {
      calls,
      key: (which, options) => new AwsKmsMasterKey({ client, keyId: keyIds[which], ...options }),
    };
  });

  it('uses the encryption context that the policy names', async () => {
    const store = await storeUnder(new AwsKmsMasterKey({ client: moto.admin, keyId: await moto.newKey() }));
    const { id, secret } = store.bodyAt('store');
    const request = {
      CiphertextBlob: Buffer.from(secret.branch, 'base64'),
      EncryptionContext: { 'nestjs-gdpr-store': id },
    };
    expect((await moto.admin.send(new DecryptCommand(request))).Plaintext).toHaveLength(32);
  });

  it('takes a key that does not exist for a misconfiguration', async () => {
    const key = new AwsKmsMasterKey({ client: moto.admin, keyId: 'alias/missing' });
    expect(await codeOfStart(wrappableStore(), key)).toBe(MISCONFIGURED);
  });
});

describe('AwsKmsMasterKey', () => {
  async function failureWith(answer, clientOptions = {}) {
    const client = awsClientAt(await serveJson(() => answer), clientOptions);
    const store = wrappableStore();
    const secret = { id: '0123456789ab', material: 'AAAA', master: 'aws-k', branch: 'AAAA' };
    store.put('store', { v: 1, id: 'i', salt: 's', secret, retiring: [], maxStalenessMs: 0 });
    return failureOf(store.instance(new AwsKmsMasterKey({ client, keyId: 'k' })).engine.open());
  }

  it.each([
    [400, 'IncorrectKeyException', WRONG_KEY],
    [400, 'InvalidCiphertextException', WRONG_KEY],
    [400, 'DisabledException', MISCONFIGURED],
    [400, 'KMSInvalidStateException', MISCONFIGURED],
    [400, 'InvalidKeyUsageException', MISCONFIGURED],
    [400, 'AccessDeniedException', MISCONFIGURED],
    [400, 'UnrecognizedClientException', MISCONFIGURED],
    [400, 'ThrottlingException', OUTAGE],
    [400, 'LimitExceededException', OUTAGE],
    [500, 'KeyUnavailableException', OUTAGE],
    [500, 'KMSInternalException', OUTAGE],
    [503, 'DependencyTimeoutException', OUTAGE],
    [200, 'no plaintext', OUTAGE],
  ])('sorts %i %s', async (httpStatus, name, code) => {
    const error = await failureWith([httpStatus, { __type: name, message: 'quoted request' }]);
    expect(error.code).toBe(code);
    expect(inspect(error)).not.toContain('quoted request');
  });

  it('takes a cut connection for an outage, and unfit credentials for a misconfiguration', async () => {
    expect((await failureWith(undefined)).message).toMatch(/5001: AWS KMS failed to unwrap.*ECONNRESET/);
    const credentials = () =>
      Promise.reject(Object.assign(new Error(), { name: 'CredentialsProviderError' }));
    expect((await failureWith(undefined, { credentials })).code).toBe(MISCONFIGURED);
  });

  it('gives a key one id, however it is named', () => {
    const idOf = (keyId: string) => new AwsKmsMasterKey({ client: { send() {} }, keyId }).id;
    const arns = ['eu-west-1:1:key/mrk-1', 'us-east-1:1:key/mrk-1', 'eu-west-1:1:alias/a'].map(
      (end) => `arn:aws:kms:${end}`,
    );
    expect(['mrk-1', ...arns].map(idOf)).toEqual(['aws-mrk-1', 'aws-mrk-1', 'aws-mrk-1', 'aws-alias/a']);
  });
});

describe('GoogleKmsMasterKey', () => {
  async function cloud() {
    const kms = await startCloudKms();
    const client = kms.client();
    const key = (which = 0, options = {}) =>
      new GoogleKmsMasterKey({ client, keyName: googleKeyName(`k${which}`), ...options });
    return { kms, key, calls: kms.calls };
  }
  const flipped = (bytes: Buffer) => Buffer.from(bytes.map((byte, at) => (at === 0 ? byte ^ 1 : byte)));

  actsAsAnEnvelope(cloud);

  it("is held to CRC32C's check value", () => expect(crc32c(Buffer.from('123456789'))).toBe(0xe3069283));

  it.each([
    ['NOT_FOUND', MISCONFIGURED],
    ['PERMISSION_DENIED', MISCONFIGURED],
    ['FAILED_PRECONDITION', MISCONFIGURED],
    ['UNAUTHENTICATED', MISCONFIGURED],
    ['RESOURCE_EXHAUSTED', OUTAGE],
    ['UNAVAILABLE', OUTAGE],
    ['DEADLINE_EXCEEDED', OUTAGE],
    ['INTERNAL', OUTAGE],
  ])('sorts %s', async (name, code) => {
    const { kms, key } = await cloud();
    const store = await storeUnder(key());
    kms.around = () => {
      throw Object.assign(new Error(name), { code: status[name] });
    };
    expect([await codeOfStart(store, key()), await codeOfStart(wrappableStore(), key())]).toEqual([
      code,
      code,
    ]);
  });

  const inReply = (field: string, change) => (_request, answer) => {
    const reply = answer();
    return field in reply ? { ...reply, [field]: change(reply[field]) } : reply;
  };
  const inRequest = (field: string) => (request, answer) => {
    if (request[field]) request[field] = flipped(request[field]);
    return answer();
  };

  it.each([
    ['a ciphertext that comes back altered', inReply('ciphertext', flipped)],
    ['a plaintext that comes back altered', inReply('plaintext', flipped)],
    ['a missing checksum', inReply('plaintextCrc32c', () => null)],
    ['a plaintext that was not verified', inReply('verifiedPlaintextCrc32c', () => false)],
    [
      'associated data that was not verified',
      inReply('verifiedAdditionalAuthenticatedDataCrc32c', () => false),
    ],
    ['a plaintext that arrives altered', inRequest('plaintext')],
    ['a ciphertext that arrives altered', inRequest('ciphertext')],
  ])('stores nothing after %s, and calls it an outage', async (_name, around) => {
    const { kms, key } = await cloud();
    const store = wrappableStore();
    kms.around = around;
    expect((await failureOf(store.instance(key()).engine.open())).message).toMatch(/5001.*checksum/);
    expect(store.inner.rows.size).toBe(0);
  });

  it('asks again after one bad checksum', async () => {
    const { kms, key, calls } = await cloud();
    kms.around = (request, answer) =>
      calls.length === 1 ? inReply('ciphertext', flipped)(request, answer) : answer();
    await storeUnder(key());
    expect(calls).toEqual(['encrypt', 'encrypt', 'decrypt']);
  });

  it('reports a client that cannot start, with no unhandled rejection', async () => {
    const authClient = new PassThroughClient({ universeDomain: 'another.invalid' });
    const client = (await startCloudKms()).client({ authClient });
    const key = new GoogleKmsMasterKey({ client, keyName: googleKeyName() });
    expect(await codeOfStart(wrappableStore(), key)).toBe(MISCONFIGURED);
  });
});

describe('AzureKeyVaultMasterKey', () => {
  async function cloud(algorithm?) {
    const vault = await startKeyVault();
    const key = (which = 0, options = {}) =>
      new AzureKeyVaultMasterKey({ client: vault.client(`gdpr/v${which}`), algorithm, ...options });
    return { vault, key, calls: vault.calls };
  }

  describe.each(['RSA-OAEP-256', 'A256KW'])('with %s', (algorithm) =>
    actsAsAnEnvelope(() => cloud(algorithm)),
  );

  it.each([
    [azureError(401, 'Unauthorized'), MISCONFIGURED],
    [azureError(403, 'Forbidden'), MISCONFIGURED],
    [azureError(404, 'KeyNotFound'), MISCONFIGURED],
    [azureError(429, 'Throttled'), OUTAGE],
    [azureError(503, 'ServiceUnavailable'), OUTAGE],
    ['cut' as const, OUTAGE],
  ])('sorts %j', async (failure, code) => {
    const { vault, key } = await cloud();
    const store = await storeUnder(key());
    vault.failure = failure;
    expect([await codeOfStart(store, key()), await codeOfStart(wrappableStore(), key())]).toEqual([
      code,
      code,
    ]);
  });

  it('takes an unfit key, an expired one and a missing credential for misconfigurations', async () => {
    const { vault, key } = await cloud();
    vault.failure = azureError(400, 'BadParameter');
    expect(await codeOfStart(wrappableStore(), key())).toBe(MISCONFIGURED);
    vault.failure = undefined;
    vault.attributes = { enabled: true, exp: 1 };
    expect((await failureOf(storeUnder(key()))).message).toMatch(/5005.*expired/);
    const getToken = () => Promise.reject(Object.assign(new Error(), { name: 'CredentialUnavailableError' }));
    const client = vault.client('gdpr/v0', { getToken });
    expect(await codeOfStart(wrappableStore(), new AzureKeyVaultMasterKey({ client }))).toBe(MISCONFIGURED);
  });

  it('refuses a key with no version, which a rotation would replace', async () => {
    const client = (await startKeyVault()).client('gdpr');
    expect(() => new AzureKeyVaultMasterKey({ client })).toThrow(/4001.*ends in a version/);
  });
});

it.each([
  [AwsKmsMasterKey, undefined, /needs a KMSClient/],
  [AwsKmsMasterKey, { client: { send() {} } }, /keyId must be/],
  [AwsKmsMasterKey, { client: { send() {} }, KeyId: 'k' }, /no option "KeyId"/],
  [GoogleKmsMasterKey, { client: {}, keyName: googleKeyName() }, /needs a KeyManagementServiceClient/],
  [
    GoogleKmsMasterKey,
    { client: { decrypt() {} }, keyName: `${googleKeyName()}/cryptoKeyVersions/1` },
    /no version/,
  ],
  [AzureKeyVaultMasterKey, { client: { getKey() {} } }, /needs a CryptographyClient/],
  [AzureKeyVaultMasterKey, { client: { unwrapKey() {} }, algorithm: 'RSA1_5' }, /algorithm must be/],
])('refuses bad options (%#)', (type: any, options, message) =>
  expect(() => new type(options)).toThrow(message),
);
