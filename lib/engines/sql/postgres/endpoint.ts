/** Where a PostgreSQL client connects to, in TypeORM's words. */
export interface Credentials {
  readonly url?: string;
  readonly host?: string;
  readonly port?: number;
  readonly username?: string;
  readonly database?: string;
}

/** Equal for clients that a pooler serves from one pool. As in the driver, the URL goes before the other settings. */
export function endpointOf({ url = '', host, port, username, database }: Credentials): string {
  const parsed = URL.canParse(url) ? new URL(url) : undefined;
  return JSON.stringify([
    (parsed?.hostname || host || 'localhost').replace(/^127\.0\.0\.1$/, 'localhost'),
    Number(parsed?.port || port || 5432),
    parsed?.username || (username && encodeURIComponent(username)),
    parsed?.pathname.slice(1) || (database && encodeURIComponent(database)),
  ]);
}
