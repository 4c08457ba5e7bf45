import { createCipheriv, createDecipheriv, createHmac, randomBytes } from 'node:crypto';
import { type Answer, EMPTY, envelope, failure, listing } from './answers';

const now = () => new Date().toISOString();

export class KvV1 {
  readonly info = { type: 'kv', options: { version: '1' } };
  private readonly secrets = new Map<string, object>();

  exists = (path: string) => this.secrets.has(path);

  handle(method: string, path: string, body: any): Answer {
    if (method === 'LIST') return listing(this.secrets.keys(), path);
    if (method === 'GET')
      return this.exists(path) ? envelope(this.secrets.get(path), { lease_duration: 2764800 }) : failure(404);
    if (method === 'DELETE') this.secrets.delete(path);
    else this.secrets.set(path, body);
    return EMPTY;
  }
}

export class KvV2 {
  readonly info = { type: 'kv', options: { version: '2' } };
  private readonly secrets = new Map<string, any[]>();
  private config = { delete_version_after: '0s' };

  exists = (path: string) => !path.startsWith('data/') || this.secrets.has(path.slice('data/'.length));

  handle(method: string, path: string, body: any, query: URLSearchParams): Answer {
    const [, endpoint, name] = /^([^/]*)\/?(.*)$/s.exec(path);
    const versions = this.secrets.get(name) ?? [];
    const listed = (body?.versions ?? []).flatMap((version) => versions[version - 1] ?? []);
    const marks = ({ created_time, deletion_time, destroyed }) => ({
      created_time,
      deletion_time,
      destroyed,
    });
    switch (`${method} ${endpoint}`) {
      case 'GET config':
        return envelope(this.config);
      case 'POST config':
        this.config = body;
        return EMPTY;
      case 'GET data': {
        const version = Number(query.get('version')) || versions.length;
        const secret = versions[version - 1];
        if (!secret) return failure(404);
        const isGone = secret.destroyed || (secret.deletion_time && secret.deletion_time <= now());
        return envelope(
          { data: isGone ? null : secret.data, metadata: { ...marks(secret), version } },
          {},
          isGone ? 404 : 200,
        );
      }
      case 'POST data': {
        if ((body.options?.cas ?? versions.length) !== versions.length) {
          return failure(400, 'check-and-set parameter did not match the current version');
        }
        const hours = Number(/^(\d+)h/.exec(this.config.delete_version_after)?.[1]);
        const deletion_time = hours ? new Date(Date.now() + hours * 3_600_000).toISOString() : '';
        const secret = { data: body.data, created_time: now(), deletion_time, destroyed: false };
        this.secrets.set(name, [...versions, secret]);
        return envelope({ ...marks(secret), version: versions.length + 1 });
      }
      case 'DELETE data':
        if (versions.length > 0) versions.at(-1).deletion_time = now();
        return EMPTY;
      case 'POST undelete':
        for (const secret of listed) secret.deletion_time = '';
        return EMPTY;
      case 'POST destroy':
        for (const secret of listed) Object.assign(secret, { destroyed: true, data: null });
        return EMPTY;
      case 'LIST metadata':
        return listing(this.secrets.keys(), name);
      case 'DELETE metadata':
        this.secrets.delete(name);
        return EMPTY;
      case 'GET metadata':
        if (versions.length === 0) return failure(404);
        return envelope({
          ...{ cas_required: false, delete_version_after: '0s', max_versions: 0, oldest_version: 0 },
          ...{
            created_time: versions[0].created_time,
            updated_time: now(),
            current_version: versions.length,
          },
          versions: Object.fromEntries(versions.map((secret, at) => [at + 1, marks(secret)])),
        });
    }
    const warning =
      'Invalid path for a versioned K/V secrets engine. See the API docs for the appropriate API endpoints to use. ' +
      "If using the Vault CLI, use 'vault kv get' for this operation.";
    return envelope(null, { warnings: [warning] }, 404);
  }
}

export class Transit {
  readonly info = { type: 'transit', options: null };
  /** Newer servers report a bad item beside the good ones. */
  failsWholeBatch = true;
  private readonly keys = new Map<string, Buffer[]>();

  exists = () => true;

  handle(_method: string, path: string, body: any): Answer {
    const [operation, name, action] = path.split('/');
    const versions = this.keys.get(name);
    if (operation === 'keys') {
      this.keys.set(name, [...(action === 'rotate' ? versions : []), randomBytes(32)]);
      return EMPTY;
    }
    if (!versions) return failure(400, 'encryption key not found');
    const keyOf = (version: number, context: string) =>
      createHmac('sha256', versions[version - 1])
        .update(context)
        .digest();
    const encrypt = ({ plaintext, context }) => {
      const nonce = randomBytes(12);
      const cipher = createCipheriv('aes-256-gcm', keyOf(versions.length, context), nonce);
      const sealed = Buffer.concat([
        nonce,
        cipher.update(plaintext, 'base64'),
        cipher.final(),
        cipher.getAuthTag(),
      ]);
      return {
        ciphertext: `vault:v${versions.length}:${sealed.toString('base64')}`,
        key_version: versions.length,
      };
    };
    const decrypt = ({ ciphertext, context }) => {
      try {
        const [, version, text] = ciphertext.split(':');
        const sealed = Buffer.from(text, 'base64');
        const decipher = createDecipheriv(
          'aes-256-gcm',
          keyOf(Number(version.slice(1)), context),
          sealed.subarray(0, 12),
        );
        decipher.setAuthTag(sealed.subarray(-16));
        return {
          plaintext: Buffer.concat([decipher.update(sealed.subarray(12, -16)), decipher.final()]).toString(
            'base64',
          ),
        };
      } catch {
        return { plaintext: '', error: 'cipher: message authentication failed' };
      }
    };
    const rewrap = (item) => encrypt({ ...item, ...decrypt(item) });
    const results = body.batch_input.map({ encrypt, decrypt, rewrap }[operation]);
    const error = results.find((result) => result.error)?.error;
    if (error && this.failsWholeBatch) return failure(500, `1 error occurred:\n\t* ${error}\n\n`);
    return envelope({ batch_results: results }, {}, error ? 400 : 200);
  }
}
