import { readFile } from 'node:fs/promises';
import { invalidOption, misconfiguredStore, nonEmptyText, oneOf } from '../../core/spi';
import type { VaultAuth, VaultConnectionOptions } from './connection-options';
import { isSuccess, mountOf, unexpected, type VaultHttp } from './http';

const SERVICE_ACCOUNT_TOKEN = '/var/run/secrets/kubernetes.io/serviceaccount/token';
const FIRST_COOL_DOWN_MS = 15_000;
const LONGEST_COOL_DOWN_MS = 5 * 60_000;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** Holds the token: logs in, renews it, and logs in again when it ends. All callers share one login. */
export class TokenKeeper {
  #token?: string;
  readonly #auth?: VaultAuth;
  private isLookedUp = false;
  private loggingIn?: Promise<string>;
  private refusal?: { error: Error; until: number; coolDownMs: number };
  private timer?: NodeJS.Timeout;

  constructor(
    private readonly http: VaultHttp,
    { token, auth }: VaultConnectionOptions,
  ) {
    if ((token === undefined) === (auth === undefined))
      throw invalidOption('Give Vault either a token or auth.');
    if (auth) oneOf('auth.method', auth.method ?? '', ['approle', 'kubernetes']);
    this.#auth = auth;
    if (token !== undefined) this.set(token);
  }

  set(token: string): void {
    this.stop();
    // A token that was read from a file ends in a line break.
    this.#token = nonEmptyText('token', typeof token === 'string' ? token.trim() : token);
  }

  async current(): Promise<string> {
    const token = this.#token ?? (await this.logIn());
    if (!this.isLookedUp) {
      this.isLookedUp = true;
      this.inBackground(token, () => this.lookUp(token));
    }
    return token;
  }

  /** After a 403: another token to try, or `undefined` if it was the policy that refused. */
  async replacementFor(refused: string): Promise<string | undefined> {
    if (this.#token === refused && this.#auth && !this.loggingIn) {
      // Each login may spend one use of the secret id.
      if (isSuccess(await this.http.send('GET', 'auth/token/lookup-self', refused))) return undefined;
      if (this.#token === refused) this.#token = undefined;
    }
    const token = await (this.loggingIn ?? this.current());
    return token === refused ? undefined : token;
  }

  stop(): void {
    clearTimeout(this.timer);
    this.isLookedUp = false;
  }

  private logIn(): Promise<string> {
    return (this.loggingIn ??= this.requestToken(this.#auth as VaultAuth).finally(
      () => (this.loggingIn = undefined),
    ));
  }

  private async requestToken(auth: VaultAuth): Promise<string> {
    if (this.refusal && performance.now() < this.refusal.until) throw this.refusal.error;
    const credentials =
      auth.method === 'approle'
        ? {
            role_id: auth.roleId,
            secret_id: typeof auth.secretId === 'function' ? await auth.secretId() : auth.secretId,
          }
        : { role: auth.role, jwt: (await readFile(auth.tokenFile ?? SERVICE_ACCOUNT_TOKEN, 'utf8')).trim() };
    const answer = await this.http.send(
      'POST',
      `auth/${mountOf('auth.mount', auth.mount ?? auth.method)}/login`,
      undefined,
      credentials,
      0,
    );
    if (answer.status === 400 || answer.status === 403) {
      // Five wrong logins lock the role for every one of its clients.
      const coolDownMs = Math.min(
        this.refusal ? 4 * this.refusal.coolDownMs : FIRST_COOL_DOWN_MS,
        LONGEST_COOL_DOWN_MS,
      );
      const error = misconfiguredStore(
        `Vault refused the login (${unexpected(answer).message}). Check the option auth.`,
      );
      this.refusal = { error, coolDownMs, until: performance.now() + coolDownMs };
      throw error;
    }
    if (!answer.auth) throw unexpected(answer);
    const { client_token: token, lease_duration: seconds, renewable } = answer.auth;
    this.refusal = undefined;
    this.#token = token;
    this.isLookedUp = true;
    this.schedule(token, seconds, renewable);
    return token;
  }

  private async lookUp(token: string): Promise<void> {
    const answer = await this.http.send<{ ttl: number; renewable: boolean }>(
      'GET',
      'auth/token/lookup-self',
      token,
    );
    if (answer.data) this.schedule(token, answer.data.ttl, answer.data.renewable);
    else if (answer.status !== 403) throw unexpected(answer);
  }

  private async renew(token: string): Promise<void> {
    const answer = await this.http.send('POST', 'auth/token/renew-self', token, {});
    const isAtItsEnd = answer.warnings?.some((warning) => warning.includes('max_ttl'));
    if (answer.auth) this.schedule(token, answer.auth.lease_duration, !isAtItsEnd);
    else if (answer.status >= 412) throw unexpected(answer);
  }

  private schedule(token: string, seconds: number, isRenewable: boolean): void {
    if (token !== this.#token || !this.isLookedUp) return;
    clearTimeout(this.timer);
    if (seconds === 0 || (!isRenewable && !this.#auth)) return;
    const act = (): void => this.inBackground(token, () => (isRenewable ? this.renew(token) : this.logIn()));
    this.timer = setTimeout(act, Math.min((seconds * 1000 * 2) / 3, LONGEST_TIMER_MS)).unref();
  }

  /** Nobody waits for this work. If it fails, the next request starts it again, or meets the failure itself. */
  private inBackground(token: string, work: () => Promise<unknown>): void {
    work().catch(() => {
      if (token === this.#token) this.isLookedUp = false;
    });
  }
}
