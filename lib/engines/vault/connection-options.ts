/** How to log in to Vault. */
export type VaultAuth =
  | { method: 'approle'; roleId: string; secretId: string | (() => string | Promise<string>); mount?: string }
  | { method: 'kubernetes'; role: string; tokenFile?: string; mount?: string };

/** How to reach Vault or OpenBao. Give `token` or `auth`. */
export interface VaultConnectionOptions {
  /** Such as `https://vault.internal:8200`. */
  address: string;
  /** Renewed for as long as Vault allows. Replace it with `setToken`. */
  token?: string;
  auth?: VaultAuth;
  namespace?: string;
  /** The certificates to trust, in PEM. */
  ca?: string | Buffer | (string | Buffer)[];
  /** Other origins that a standby may redirect to, such as `https://vault-2.internal:8200`. They get the token. */
  allowedOrigins?: readonly string[];
  /** The most requests at a time. Default 16. */
  concurrency?: number;
  /** How often to repeat a request that failed for a passing reason. Default 2. A rate limit is waited out instead. */
  retries?: number;
  /** How long one request may take, with its retries. Default 10,000. */
  timeoutMs?: number;
}
