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

  async request<Data>(method: Method, path: string, body?: object): Promise<Answer<Data>> {
    const token = await this.tokens.current();
    const answer = await this.http.send<Data>(method, path, token, body);
    const another = answer.status === 403 ? await this.tokens.replacementFor(token) : undefined;
    return another === undefined ? answer : this.http.send<Data>(method, path, another, body);
  }

  async close(): Promise<void> {
    this.tokens.stop();
    await this.http.close();
  }
}
