import { CryptographyClient } from '@azure/keyvault-keys';
import {
  createCipheriv,
  createDecipheriv,
  generateKeyPairSync,
  hash,
  privateDecrypt,
  publicEncrypt,
} from 'node:crypto';
import { Agent } from 'node:http';
import { type JsonAnswer, serveJson } from './http';

const CHALLENGE = 'Bearer authorization="https://127.0.0.1/tenant", resource="https://127.0.0.1"';
const KEY_WRAP_IV = Buffer.alloc(8, 0xa6);
const staticCredential = {
  getToken: async () => ({ token: 'test', expiresOnTimestamp: Date.now() + 3_600_000 }),
};

export const azureError = (status: number, code: string): JsonAnswer => [
  status,
  { error: { code, message: code } },
];

function newKey(name: string) {
  const rsa = { key: generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey, oaepHash: 'sha256' };
  // It is the same in each run, for the frozen store.
  const aes = hash('sha256', name, 'buffer');
  const run = (cipher, bytes: Buffer) => Buffer.concat([cipher.update(bytes), cipher.final()]);
  return {
    'RSA-OAEP-256': {
      wrapkey: (bytes: Buffer) => publicEncrypt(rsa, bytes),
      unwrapkey: (bytes: Buffer) => privateDecrypt(rsa, bytes),
    },
    A256KW: {
      wrapkey: (bytes: Buffer) => run(createCipheriv('id-aes256-wrap', aes, KEY_WRAP_IV), bytes),
      unwrapkey: (bytes: Buffer) => run(createDecipheriv('id-aes256-wrap', aes, KEY_WRAP_IV), bytes),
    },
  };
}

/** A stand-in for Key Vault, under a role that may only wrap and unwrap. Each key version is made on first use. */
export async function startKeyVault() {
  const keys = new Map<string, ReturnType<typeof newKey>>();
  const vault = {
    calls: [] as string[],
    failure: undefined as JsonAnswer | 'cut' | undefined,
    /** What reading a key gives, if the role allows that too. */
    attributes: undefined as object | undefined,
    /** The client asks only the credential that it is given, and takes no proxy when it has an agent. */
    client: (path = 'gdpr/v1', credential = staticCredential) =>
      new CryptographyClient(`http://127.0.0.1:${port}/keys/${path}`, credential, {
        allowInsecureConnection: true,
        disableChallengeResourceVerification: true,
        retryOptions: { maxRetries: 0 },
        agent: new Agent(),
      }),
  };
  const port = await serveJson(({ url, headers }, { alg, value }) => {
    if (headers.authorization !== 'Bearer test') return [401, {}, { 'www-authenticate': CHALLENGE }];
    const [, , name, version, operation] = url.split('?')[0].split('/');
    const kid = `http://127.0.0.1:${port}/keys/${name}/${version}`;
    if (!operation) {
      const { attributes } = vault;
      return attributes ? [200, { key: { kid, kty: 'RSA' }, attributes }] : azureError(403, 'Forbidden');
    }
    vault.calls.push(operation);
    if (vault.failure) return vault.failure === 'cut' ? undefined : vault.failure;
    if (!keys.has(kid)) keys.set(kid, newKey(`${name}/${version}`));
    try {
      return [
        200,
        { kid, value: keys.get(kid)[alg][operation](Buffer.from(value, 'base64url')).toString('base64url') },
      ];
    } catch {
      return azureError(400, 'BadParameter');
    }
  });
  return vault;
}
