import { readFile } from 'node:fs/promises';
import { misconfiguredStore, oneOf } from '../../core/spi';
import { withDeadline } from '../../support/deadline';
import type { VaultAuth } from './connection-options';
import { type Answer, mountOf, unexpected, type VaultHttp } from './http';

const SERVICE_ACCOUNT_TOKEN = '/var/run/secrets/kubernetes.io/serviceaccount/token';
/** How long a refusal stands, at first and at most. Five wrong logins lock an AppRole for every one of its clients. */
const COOL_DOWN_MS = { approle: [15_000, 5 * 60_000], kubernetes: [1000, 1000] };

export type Grant = NonNullable<Answer['auth']>;

/** Asks Vault for tokens, and after a refusal does not ask again for a while. */
export class Login {
  readonly #auth: VaultAuth;
  private refusal?: { error: Error; until: number; coolDownMs: number };

  constructor(
    private readonly http: VaultHttp,
    auth: VaultAuth,
  ) {
    oneOf('auth.method', auth.method ?? '', ['approle', 'kubernetes']);
    this.#auth = auth;
  }

  async request(): Promise<Grant> {
    if (this.refusal && performance.now() < this.refusal.until) throw this.refusal.error;
    const { method, mount = method } = this.#auth;
    const body = await withDeadline(() => credentialsOf(this.#auth), this.http.timeoutMs);
    const answer = await this.http.send(
      { method: 'POST', path: `auth/${mountOf('auth.mount', mount)}/login`, body },
      0,
    );
    if (answer.status === 400 || answer.status === 403) {
      const [first, longest] = COOL_DOWN_MS[method];
      const coolDownMs = Math.min(this.refusal ? 4 * this.refusal.coolDownMs : first, longest);
      this.refusal = { error: refusalOf(method, answer), coolDownMs, until: performance.now() + coolDownMs };
      throw this.refusal.error;
    }
    if (!answer.auth) throw unexpected(answer);
    this.refusal = undefined;
    return answer.auth;
  }
}

async function credentialsOf(auth: VaultAuth): Promise<object> {
  if (auth.method === 'kubernetes')
    return { role: auth.role, jwt: (await readFile(auth.tokenFile ?? SERVICE_ACCOUNT_TOKEN, 'utf8')).trim() };
  return {
    role_id: auth.roleId,
    secret_id: typeof auth.secretId === 'function' ? await auth.secretId() : auth.secretId,
  };
}

function refusalOf(method: VaultAuth['method'], answer: Answer): Error {
  const { message } = unexpected(answer);
  // Vault says just this when it cannot reach the Kubernetes API. It names a wrong role, account or namespace.
  return method === 'kubernetes' && message.includes('permission denied')
    ? new Error(
        `${message} to the login: it cannot reach the Kubernetes API, or that rejects the pod's token`,
      )
    : misconfiguredStore(`Vault refused the login (${message}). Check the option auth.`);
}
