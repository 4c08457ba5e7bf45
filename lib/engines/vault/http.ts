import { Agent } from 'undici';
import { invalidOption, timeoutOf, wholeNumber } from '../../core/spi';
import { withDeadline } from '../../support/deadline';
import { Limiter } from '../../support/limiter';
import { retry } from '../../support/retry';
import type { VaultConnectionOptions } from './connection-options';

const PASSING_STATUSES = [307, 412, 500, 502, 503, 504];
const MOUNT_IS_UPGRADING = /^(Upgrading from non-versioned|Waiting for the primary)/;

export type Method = 'GET' | 'POST' | 'DELETE';

export interface Request {
  readonly method: Method;
  /** It comes after `/v1/`, and is already encoded. */
  readonly path: string;
  readonly token?: string;
  readonly body?: object;
  readonly signal?: AbortSignal;
}

export interface Answer<Data = unknown> {
  readonly status: number;
  readonly errors?: string[];
  readonly warnings?: string[] | null;
  readonly data?: Data | null;
  readonly auth?: { client_token: string; lease_duration: number; renewable: boolean } | null;
}

/** Vault's own words for a failure. They may quote a path, which in the Axon layout holds an id. */
export function unexpected({ status, errors, warnings }: Answer): Error {
  const words = (errors ?? warnings ?? [])
    .join(' ')
    .replace(/\s+/g, ' ')
    .replace(/["'].*["']|\S*\/\S*/g, '…');
  return new Error(`Vault answered ${status} ${words}`.trim());
}

export function isSuccess({ status }: Answer): boolean {
  return status === 200 || status === 204;
}

/** Checks a mount or a prefix, and encodes it for a URL. */
export function pathOf(option: string, path: string): string {
  const segments = typeof path === 'string' ? path.replace(/^\/+/, '').split('/') : ['.'];
  if (
    segments.some(
      (segment, index) => /^\.+$/.test(segment) || (segment === '' && index < segments.length - 1),
    )
  ) {
    throw invalidOption(`The option ${option} must be a path with no empty, "." or ".." parts.`);
  }
  return segments.map(encodeURIComponent).join('/');
}

export function mountOf(option: string, mount: string): string {
  return pathOf(option, mount).replace(/\/$/, '');
}

/** Requests to Vault over kept-alive connections, bounded in number, time and retries. */
export class VaultHttp {
  readonly timeoutMs: number;
  private readonly base: URL;
  private readonly allowedOrigins: readonly string[];
  private readonly limiter: Limiter;
  private readonly retries: number;
  private agent?: Agent;
  private lastWriteIndex?: string;
  private closings = 0;

  constructor(private readonly options: VaultConnectionOptions) {
    this.base = urlOf('address', options.address);
    this.allowedOrigins = [
      this.base,
      ...(options.allowedOrigins ?? []).map((origin) => urlOf('allowedOrigins', origin)),
    ].map(({ origin }) => origin);
    this.limiter = new Limiter(wholeNumber('concurrency', options.concurrency, 16));
    this.retries = wholeNumber('retries', options.retries, 2, 0);
    this.timeoutMs = timeoutOf(options);
  }

  /** Any answer from Vault is returned, whatever its status. */
  send<Data>(request: Request, retries = this.retries): Promise<Answer<Data>> {
    const { timeoutMs, closings } = this;
    const deadline = performance.now() + timeoutMs;
    const timeLeft = (): number => Math.max(1, deadline - performance.now());
    const sendAll = (signal: AbortSignal): Promise<Answer> => {
      // Each attempt gets its share of the time left, so that one which hangs does not use up all of it.
      const sendOnce = (attempt: number): Promise<Answer> =>
        withDeadline(
          (own) => this.follow({ ...request, signal: own }),
          Math.ceil(timeLeft() / (retries - attempt + 1)),
          signal,
        );
      // A request over the rate limit keeps its place while it waits, which slows all the others down too.
      const sendWithinQuota = (attempt: number): Promise<Answer> =>
        retry(() => sendOnce(attempt), {
          // It stops early enough for the caller to hear the reason.
          forMs: timeLeft() - timeoutMs / 10,
          firstPauseMs: 100,
          longestPauseMs: 500,
          signal,
          retriesResult: ({ status }) => status === 429,
        });
      return retry((attempt) => this.limiter.run(() => sendWithinQuota(attempt), signal), {
        attempts: retries + 1,
        firstPauseMs: 100,
        signal,
        retriesResult: ({ status, errors }) =>
          PASSING_STATUSES.includes(status) || MOUNT_IS_UPGRADING.test(errors?.[0] ?? ''),
        // Another attempt would connect again after `close`.
        retriesError: () => closings === this.closings,
      });
    };
    return withDeadline(sendAll, timeoutMs, request.signal) as Promise<Answer<Data>>;
  }

  async close(): Promise<void> {
    const { agent } = this;
    this.agent = undefined;
    this.closings++;
    await agent?.destroy();
  }

  /** Follows one redirect, by hand, because the token must not reach a host that the user did not name. */
  private async follow({ method, path, token, body, signal }: Request): Promise<Answer> {
    const { namespace, ca } = this.options;
    const headers = {
      'x-vault-request': 'true',
      ...(token !== undefined && { 'x-vault-token': token }),
      ...(namespace && { 'x-vault-namespace': namespace }),
      // Makes an Enterprise standby refuse, and not answer from before our last write.
      ...(this.lastWriteIndex && { 'x-vault-index': this.lastWriteIndex }),
      ...(body && { 'content-type': 'application/json' }),
    };
    const request = {
      method,
      headers,
      signal,
      body: body && JSON.stringify(body),
      path: `${this.base.pathname.replace(/\/+$/, '')}/v1/${path}`,
    };
    this.agent ??= new Agent({ connect: { ca, timeout: this.timeoutMs } });
    let response = await this.agent.request({ ...request, origin: this.base.origin });
    if (response.statusCode === 307) {
      await response.body.dump();
      const { origin } = new URL(String(response.headers.location), this.base);
      if (!this.allowedOrigins.includes(origin)) {
        // A standby forwards requests, and redirects only while it cannot, as when the leader changes.
        throw new Error(
          `Vault redirected to ${origin}. If that lasts and it is one of its nodes, add it to allowedOrigins`,
        );
      }
      response = await this.agent.request({ ...request, origin });
    }
    const index = response.headers['x-vault-index'];
    if (method !== 'GET' && typeof index === 'string') this.lastWriteIndex = index;
    return { ...parse(await response.body.text()), status: response.statusCode };
  }
}

function parse(text: string): object {
  try {
    return Object(JSON.parse(text)) as object;
  } catch {
    // An answer with neither `errors` nor `data` is taken as a failure wherever one of them matters.
    return {};
  }
}

function urlOf(option: string, address: string): URL {
  const url = URL.canParse(address) ? new URL(address) : undefined;
  if (url?.protocol === 'https:' || url?.protocol === 'http:') return url;
  throw invalidOption(`The option ${option} must be a URL that starts with https:// or http://.`);
}
