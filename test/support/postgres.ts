import { execFileSync } from 'node:child_process';
import { chownSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import pg from 'pg';
import { onTestFinished, vi } from 'vitest';
import { temporaryFolder } from './databases';
import { addressOf } from './needs';
import { freePorts, startProgram } from './programs';

/** A folder, and the options that run a program in it. Neither PostgreSQL nor PgBouncer runs as root. */
function workplace() {
  const cwd = temporaryFolder();
  if (process.getuid() !== 0) return { cwd };
  const [uid, gid] = ['-u', '-g'].map((flag) => Number(execFileSync('id', [flag, 'nobody'])));
  chownSync(cwd, uid, gid);
  return { cwd, uid, gid };
}

function untilReachable(url: string) {
  const attempt = async () => {
    const client = new pg.Client(url);
    await client.connect();
    await client.end();
  };
  return vi.waitFor(attempt, { timeout: 60_000 });
}

/** A server of the test's own, which it may crash. With `standbyOf`, it starts as a copy of that server. */
export async function startPostgres(settings: string[] = [], standbyOf?: string) {
  const place = workplace();
  const program = (name: string) => join(dirname(addressOf('initdb')), name);
  const [port] = await freePorts(1);
  const url = `postgres://test@127.0.0.1:${port}/postgres`;
  const [setUp, ...flags] = standbyOf
    ? ['pg_basebackup', '--write-recovery-conf', '--checkpoint=fast', `--dbname=${standbyOf}`]
    : ['initdb', '--auth=trust', '--username=test', '--no-locale'];
  execFileSync(program(setUp), [...flags, '--no-sync', '--pgdata=data'], { ...place, stdio: 'ignore' });
  // The tests crash the server and not the machine, so nothing needs to reach the disk.
  const all = [
    `port=${port}`,
    'listen_addresses=127.0.0.1',
    'unix_socket_directories=',
    'fsync=off',
    ...settings,
  ];
  const start = () =>
    startProgram(program('postgres'), ['-D', 'data', ...all.map((one) => `--${one}`)], place);
  let end = start();
  onTestFinished(async () => {
    await end('SIGQUIT');
    rmSync(place.cwd, { recursive: true });
  });
  await untilReachable(url);
  return {
    url,
    async restart(how: 'cleanly' | 'after a crash') {
      await end(how === 'cleanly' ? 'SIGINT' : 'SIGQUIT');
      end = start();
      await untilReachable(url);
    },
  };
}

/** Puts PgBouncer in transaction mode before the database, and gives the address that leads through it. */
export async function startPgBouncer(target: string, poolSize: number) {
  const place = workplace();
  const { hostname, port, pathname, username, password } = new URL(target);
  const [ownPort] = await freePorts(1);
  writeFileSync(join(place.cwd, 'users'), `"${username}" "${decodeURIComponent(password)}"\n`);
  const lines = [
    '[databases]',
    `app = host=${hostname} port=${port || 5432} dbname=${pathname.slice(1)}`,
    '[pgbouncer]',
    ...['listen_addr = 127.0.0.1', `listen_port = ${ownPort}`, 'unix_socket_dir =', 'max_client_conn = 500'],
    ...[
      'auth_type = trust',
      'auth_file = users',
      'pool_mode = transaction',
      `default_pool_size = ${poolSize}`,
    ],
  ];
  writeFileSync(join(place.cwd, 'pgbouncer.ini'), lines.join('\n'));
  const end = startProgram(addressOf('pgbouncer'), ['pgbouncer.ini'], place);
  onTestFinished(async () => {
    await end();
    rmSync(place.cwd, { recursive: true });
  });
  const url = `postgres://${username}@127.0.0.1:${ownPort}/app`;
  await untilReachable(url);
  return url;
}
