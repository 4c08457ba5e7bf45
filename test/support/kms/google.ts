import { KeyManagementServiceClient } from '@google-cloud/kms';
import { credentials, Server, ServerCredentials, status } from '@grpc/grpc-js';
import { fromJSON } from '@grpc/proto-loader';
import { PassThroughClient } from 'google-auth-library';
import { createCipheriv, createDecipheriv, hash, randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';
import { onTestFinished } from 'vitest';

export const googleKeyName = (key = 'master') => `projects/p/locations/eu/keyRings/gdpr/cryptoKeys/${key}`;

const PROTOS = JSON.parse(readFileSync('node_modules/@google-cloud/kms/build/protos/protos.json', 'utf8'));
const SERVICE: any = fromJSON(PROTOS, { longs: Number })['google.cloud.kms.v1.KeyManagementService'];

/** Bit by bit, so that it shares nothing with the library's. */
export function crc32c(bytes: Buffer) {
  let crc = ~0;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  }
  return ~crc >>> 0;
}

const invalid = (details: string) => Object.assign(new Error(details), { code: status.INVALID_ARGUMENT });

function checked(request, field: string) {
  if (request[`${field}Crc32c`]?.value === crc32c(request[field])) return request[field];
  throw invalid(`The checksum in field ${field}_crc32c did not match the data in field ${field}.`);
}

const OPERATIONS = {
  encrypt(request, key: Buffer) {
    const nonce = randomBytes(12);
    const cipher = createCipheriv('aes-256-gcm', key, nonce).setAAD(
      checked(request, 'additionalAuthenticatedData'),
    );
    const ciphertext = Buffer.concat([
      nonce,
      cipher.update(checked(request, 'plaintext')),
      cipher.final(),
      cipher.getAuthTag(),
    ]);
    const verified = { verifiedPlaintextCrc32c: true, verifiedAdditionalAuthenticatedDataCrc32c: true };
    return { ciphertext, ciphertextCrc32c: { value: crc32c(ciphertext) }, ...verified };
  },
  decrypt(request, key: Buffer) {
    const [sealed, aad] = ['ciphertext', 'additionalAuthenticatedData'].map((field) =>
      checked(request, field),
    );
    try {
      const decipher = createDecipheriv('aes-256-gcm', key, sealed.subarray(0, 12));
      decipher.setAAD(aad).setAuthTag(sealed.subarray(-16));
      const plaintext = Buffer.concat([decipher.update(sealed.subarray(12, -16)), decipher.final()]);
      return { plaintext, plaintextCrc32c: { value: crc32c(plaintext) } };
    } catch {
      throw invalid('Decryption failed: the ciphertext is invalid.');
    }
  },
};

/** A stand-in for Cloud KMS over gRPC, with the client's own service definition. A key is a digest of its name. */
export async function startCloudKms() {
  const kms = {
    calls: [] as string[],
    /** May throw, or change the request or the reply. */
    around: (_request: any, answer: () => any) => answer(),
    /** With an `authClient` and `sslCreds`, the client looks for no credentials and asks no metadata server. */
    client(options = {}) {
      const once = { retry_codes_name: 'non_idempotent' };
      const service = { retry_codes: { non_idempotent: [] }, methods: { Encrypt: once, Decrypt: once } };
      const client = new KeyManagementServiceClient({
        apiEndpoint: '127.0.0.1',
        port,
        projectId: 'p',
        authClient: new PassThroughClient(),
        sslCreds: credentials.createInsecure(),
        'grpc.enable_http_proxy': 0,
        clientConfig: { interfaces: { 'google.cloud.kms.v1.KeyManagementService': service } },
        ...options,
      });
      onTestFinished(() => client.close().catch(() => undefined));
      return client;
    },
  };
  const handlerOf =
    (operation: string) =>
    ({ request }, respond) => {
      kms.calls.push(operation);
      try {
        respond(
          null,
          kms.around(request, () => OPERATIONS[operation](request, hash('sha256', request.name, 'buffer'))),
        );
      } catch (error) {
        respond(error);
      }
    };
  const server = new Server();
  server.addService(SERVICE, { Encrypt: handlerOf('encrypt'), Decrypt: handlerOf('decrypt') });
  const port = await promisify(server.bindAsync.bind(server))(
    '127.0.0.1:0',
    ServerCredentials.createInsecure(),
  );
  onTestFinished(() => server.forceShutdown());
  return kms;
}
