import { invalidOption, nonEmptyText } from '../../core/spi';
import type { VaultConnectionOptions } from './connection-options';
import { type Answer, isSuccess, unexpected, type VaultHttp } from './http';
import { Login } from './login';

const LONGEST_TIMER_MS = 2 ** 31 - 1;
const RETRY_MS = { least: 250, unknownEnd: 1000, most: 30_000 };
const NOT_RENEWED =
  'Vault refused to renew the token. Either it is void, or its policy lacks "read" on auth/token/lookup-self and ' +
  '"update" on auth/token/renew-self. Allow those, or replace the token with setToken before it expires.';

/** The upkeep of one token. It ends when the keeper drops this object. */
interface Upkeep {
  readonly token: string;
  /** What Vault last granted, and when that ends. */
  lease?: { readonly seconds: number; readonly endsAt: number };
  hasWarned?: boolean;
  timer?: NodeJS.Timeout;
}

/** Holds the token: logs in, renews it, and logs in again when it ends. All callers share one login. */
export class TokenKeeper {
  #token?: string;
  #upkeep?: Upkeep;
  private readonly login?: Login;
  private loggingIn?: Promise<string>;

  constructor(
    private readonly http: VaultHttp,
    { token, auth }: VaultConnectionOptions,
  ) {
    if ((token === undefined) === (auth === undefined))
      throw invalidOption('Give Vault either a token or auth.');
    this.login = auth && new Login(http, auth);
    if (token !== undefined) this.set(token);
  }

  set(token: string): void {
    const wasInUse = this.#upkeep !== undefined;
    // A token that was read from a file ends in a line break.
    this.#token = nonEmptyText('token', typeof token === 'string' ? token.trim() : token);
    this.stop();
    if (wasInUse) this.startUpkeep(this.#token);
  }

  async current(): Promise<string> {
    if (this.#token === undefined) return this.logIn();
    if (!this.#upkeep) this.startUpkeep(this.#token);
    return this.#token;
  }

  /** After a 403: another token to try, or `undefined` if it was the policy that refused. */
  async replacementFor(refused: string): Promise<string | undefined> {
    if (this.#token === refused && this.login && !this.loggingIn) {
      // Each login may spend one use of the secret id, so the token is given up only when Vault says that it is void.
      const answer = await this.ask('lookup-self', refused);
      if (isSuccess(answer)) return undefined;
      if (answer.status !== 403) throw unexpected(answer);
      if (this.#token === refused) this.#token = undefined;
    }
    const token = await (this.loggingIn ?? this.current());
    return token === refused ? undefined : token;
  }

  stop(): void {
    clearTimeout(this.#upkeep?.timer);
    this.#upkeep = undefined;
  }

  private logIn(): Promise<string> {
    const request = async (): Promise<string> => {
      const {
        client_token: token,
        lease_duration: seconds,
        renewable,
      } = await (this.login as Login).request();
      this.stop();
      this.schedule((this.#upkeep = { token }), seconds, renewable);
      return (this.#token = token);
    };
    return (this.loggingIn ??= request().finally(() => (this.loggingIn = undefined)));
  }

  private startUpkeep(token: string): void {
    const upkeep = (this.#upkeep = { token });
    this.inBackground(upkeep, () => this.lookUp(upkeep));
  }

  private async lookUp(upkeep: Upkeep): Promise<void> {
    const answer = await this.ask<{ ttl: number; renewable: boolean }>('lookup-self', upkeep.token);
    if (answer.data) return this.schedule(upkeep, answer.data.ttl, answer.data.renewable);
    if (answer.status !== 403) throw unexpected(answer);
    // The policy may allow the renewal alone.
    await this.renew(upkeep);
  }

  private async renew(upkeep: Upkeep): Promise<void> {
    const answer = await this.ask('renew-self', upkeep.token);
    const { auth, status, warnings } = answer;
    if (auth) {
      // Vault also warns when it caps a period, but only a token that nears its end gets less each time.
      const isNearItsEnd =
        auth.lease_duration < (upkeep.lease?.seconds ?? 0) &&
        warnings?.some((text) => text.includes('max_ttl'));
      return this.schedule(upkeep, auth.lease_duration, !(isNearItsEnd && this.login));
    }
    if (status !== 400 && status !== 403) throw unexpected(answer);
    if (this.login && upkeep.lease) return this.schedule(upkeep, secondsLeft(upkeep), false);
    if (status === 403 && !upkeep.hasWarned) process.emitWarning(NOT_RENEWED, { type: 'GdprWarning' });
    upkeep.hasWarned = true;
    // A token that is known to be alive may yet be renewed, as when its policy is put right.
    if (upkeep.lease) throw unexpected(answer);
  }

  private schedule(upkeep: Upkeep, seconds: number, isRenewable: boolean): void {
    if (seconds <= 0 || (!isRenewable && !this.login)) return;
    upkeep.lease = { seconds, endsAt: performance.now() + 1000 * seconds };
    this.later(upkeep, (seconds * 1000 * 2) / 3, () => (isRenewable ? this.renew(upkeep) : this.logIn()));
  }

  private later(upkeep: Upkeep, delayMs: number, work: () => Promise<unknown>): void {
    if (upkeep !== this.#upkeep) return;
    upkeep.timer = setTimeout(
      () => this.inBackground(upkeep, work),
      Math.min(delayMs, LONGEST_TIMER_MS),
    ).unref();
  }

  /** Nobody waits for this work, and an idle instance must keep its token too, so it is repeated until the token ends. */
  private inBackground(upkeep: Upkeep, work: () => Promise<unknown>): void {
    work().catch(() => {
      const delayMs = upkeep.lease ? (1000 * secondsLeft(upkeep)) / 4 : RETRY_MS.unknownEnd;
      if (delayMs > 0) this.later(upkeep, Math.min(Math.max(delayMs, RETRY_MS.least), RETRY_MS.most), work);
      // The next request looks the token up again, in case it has outlived the outage.
      else if (upkeep === this.#upkeep) this.stop();
    });
  }

  private ask<Data>(action: 'lookup-self' | 'renew-self', token: string): Promise<Answer<Data>> {
    const path = `auth/token/${action}`;
    return this.http.send(
      action === 'lookup-self' ? { method: 'GET', path, token } : { method: 'POST', path, token, body: {} },
    );
  }
}

function secondsLeft({ lease }: Upkeep): number {
  return ((lease?.endsAt ?? 0) - performance.now()) / 1000;
}
