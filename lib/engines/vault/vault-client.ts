import { untilAborted } from '../../support/deadline';
import type { VaultConnectionOptions } from './connection-options';
import { type Answer, type Method, VaultHttp } from './http';
import { TokenKeeper } from './token-keeper';

/** Authenticated requests to Vault. */
export class VaultClient {
  private readonly http: VaultHttp;
  private readonly tokens: TokenKeeper;

  constructor(options: VaultConnectionOptions) {
    this.http = new VaultHttp(options);
    this.tokens = new TokenKeeper(this.http, options);
  }

  setToken(token: string): void {
    this.tokens.set(token);
  }

  /** A login is shared, and so goes on when one caller's signal aborts. */
  async request<Data>(
    method: Method,
    path: string,
    body?: object,
    signal?: AbortSignal,
  ): Promise<Answer<Data>> {
    const send = (token: string): Promise<Answer<Data>> =>
      this.http.send({ method, path, token, body, signal });
    const token = await untilAborted(this.tokens.current(), signal);
    const answer = await send(token);
    const another =
      answer.status === 403 ? await untilAborted(this.tokens.replacementFor(token), signal) : undefined;
    return another === undefined ? answer : send(another);
  }

  async close(): Promise<void> {
    this.tokens.stop();
    await this.http.close();
  }
}
