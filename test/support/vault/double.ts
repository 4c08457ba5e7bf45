import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { text } from 'node:stream/consumers';
import { type Answer, DENIED, EMPTY, envelope, failure } from './answers';
import { KvV1, KvV2, Transit } from './mounts';

interface Token {
  policies: string[];
  expiresAt?: number;
  endsAt?: number;
}

/** Stands in for a Vault dev server, over real HTTP. It is held to the recorded exchanges by its own test. */
export class VaultDouble {
  address: string;
  isSealed = false;
  connections = 0;
  /** Seconds that a login lasts, and can be renewed to. */
  lifetime = { ttl: 3, max: 4 };
  clock = Date.now;
  /** Answers in the server's place if it returns something. */
  interfere?: (request: any, serve: () => Answer) => Answer | undefined | Promise<Answer | undefined>;
  readonly requests: { method: string; path: string; headers: any }[] = [];
  readonly mounts = new Map<string, KvV1 | KvV2 | Transit>();
  readonly tokens = new Map<string, Token>([['root', { policies: ['root'] }]]);
  private readonly policies = new Map<string, [RegExp, string[]][]>();
  private server: any;

  async start(tls?: { key: Buffer; cert: Buffer }) {
    const listener = async (incoming, response) => {
      const url = new URL(incoming.url, 'http://vault');
      const method = url.searchParams.has('list') ? 'LIST' : incoming.method;
      const body = JSON.parse((await text(incoming).catch(() => '')) || 'null');
      const request = {
        method,
        path: decodeURIComponent(url.pathname),
        headers: incoming.headers,
        query: url.searchParams,
        body,
      };
      this.requests.push(request);
      const answer = (await this.interfere?.(request, () => this.serve(request))) ?? this.serve(request);
      response
        .writeHead(answer.status, answer.headers)
        .end(answer.body ? JSON.stringify(answer.body) : undefined);
    };
    this.server = (tls ? createTlsServer(tls, listener) : createServer(listener)).on(
      'connection',
      () => this.connections++,
    );
    await once(this.server.listen(0, '127.0.0.1'), 'listening');
    this.address = `${tls ? 'https' : 'http'}://127.0.0.1:${this.server.address().port}`;
    return this;
  }

  async close() {
    this.server.closeAllConnections();
    await once(this.server.close(), 'close');
  }

  private serve({ method, path: fullPath, headers, query, body }): Answer {
    if (!fullPath.startsWith('/v1/')) return failure(404);
    const path = fullPath.slice('/v1/'.length);
    if (this.isSealed) return failure(503, 'error performing token check: Vault is sealed');
    if (/^auth\/\w+\/login$/.test(path)) return this.logIn(body);
    const id = headers['x-vault-token'];
    if (!id) return failure(400, 'missing client token');
    const token = this.tokens.get(id);
    if (!token || token.expiresAt <= this.clock()) return failure(403, 'permission denied');
    if (path === 'auth/token/renew-self') return this.lease(id);
    if (path === 'auth/token/lookup-self') {
      return envelope({
        ttl: Math.ceil((token.expiresAt - this.clock()) / 1000) || 0,
        renewable: Boolean(token.expiresAt),
      });
    }
    if (/^(sys|auth)\//.test(path)) return this.administer(method, path, body);
    const [, name, rest] = /^([^/]*)\/?(.*)$/s.exec(path);
    const mount = this.mounts.get(name);
    const capability =
      { GET: 'read', LIST: 'list', DELETE: 'delete' }[method] ?? (mount?.exists(rest) ? 'update' : 'create');
    const allows = (policy) =>
      policy === 'root' ||
      this.policies
        .get(policy)
        ?.some(([pattern, granted]) => pattern.test(path) && granted.includes(capability));
    if (!token.policies.some(allows)) return DENIED;
    return mount?.handle(method, rest, body, query) ?? failure(404, `no handler for route '${path}'`);
  }

  private administer(method: string, path: string, body: any): Answer {
    const name = path.split('/').at(-1);
    if (path.startsWith('sys/internal/ui/mounts/')) {
      const mount = this.mounts.get(name);
      const config = { default_lease_ttl: 0, force_no_cache: false, max_lease_ttl: 0 };
      const flags = { external_entropy_access: false, local: false, seal_wrap: false };
      if (mount)
        return envelope({
          ...mount.info,
          ...flags,
          config,
          accessor: 'a',
          description: '',
          path: `${name}/`,
          uuid: randomUUID(),
        });
      return failure(
        403,
        `preflight capability check returned 403, please ensure client's policies grant access to path "${name}/"`,
      );
    }
    if (path === 'auth/token/create') {
      const id = randomUUID();
      this.tokens.set(id, { policies: body.policies });
      return envelope(null, { auth: { client_token: id } });
    }
    if (path.startsWith('sys/policies/acl/') && method !== 'DELETE') {
      const rules = [...body.policy.matchAll(/path "(.*?)"\s*\{\s*capabilities = (\[.*?\])/g)];
      this.policies.set(
        name,
        rules.map(([, glob, granted]) => [new RegExp(`^${glob.replace('*', '.*')}$`), JSON.parse(granted)]),
      );
    } else if (method === 'DELETE') this.mounts.delete(name);
    else
      this.mounts.set(
        name,
        body.type === 'transit' ? new Transit() : body.options.version === '2' ? new KvV2() : new KvV1(),
      );
    return EMPTY;
  }

  private logIn({ secret_id, jwt }): Answer {
    if (secret_id !== '<secret_id>' && jwt !== 'pod-token') return failure(400, 'invalid secret id');
    const id = randomUUID();
    this.tokens.set(id, {
      policies: ['create-only', 'default'],
      endsAt: this.clock() + 1000 * this.lifetime.max,
    });
    return this.lease(id);
  }

  private lease(id: string): Answer {
    const token = this.tokens.get(id);
    const { ttl } = this.lifetime;
    const seconds = Math.min(ttl, Math.round((token.endsAt - this.clock()) / 1000));
    token.expiresAt = this.clock() + 1000 * seconds;
    const warning = `TTL of "${ttl}s" exceeded the effective max_ttl of "${seconds}s"; TTL value is capped accordingly`;
    const auth = {
      ...{
        client_token: id,
        accessor: 'a',
        entity_id: 'e',
        token_type: 'service',
        orphan: true,
        renewable: true,
      },
      ...{
        policies: token.policies,
        token_policies: token.policies,
        metadata: { role_name: 'app' },
        lease_duration: seconds,
      },
    };
    return envelope(null, { auth, warnings: seconds < ttl ? [warning] : null });
  }
}
