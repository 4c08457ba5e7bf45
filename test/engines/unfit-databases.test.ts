import mysql from 'mysql2';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { SqlCryptoEngine } from '../../lib/engines/sql';
import { createDatabase, describeOnEach, temporaryFolder } from '../support/databases';
import { failureOf, kitOn } from '../support/kit';
import { addressOf, describeWith } from '../support/needs';

/** A server of the test's own, since `read_only` holds for a whole server. */
async function poolOnPrivateServer() {
  const folder = temporaryFolder();
  const socketPath = join(folder, 'socket');
  const flags = ['--no-defaults', '--skip-networking', '--skip-grant-tables'];
  const server = spawn(
    addressOf('mariadbd'),
    [...flags, `--user=${userInfo().username}`, `--datadir=${folder}`, `--socket=${socketPath}`],
    { stdio: 'ignore' },
  );
  const exited = once(server, 'exit');
  const admin = mysql.createPool({ socketPath }).promise();
  const pool = mysql.createPool({ socketPath, database: 'keystore' }).promise();
  onTestFinished(async () => {
    await Promise.allSettled([admin.end(), pool.end()]);
    server.kill('SIGKILL');
    await exited;
    rmSync(folder, { recursive: true });
  });
  await expect.poll(() => admin.query('CREATE DATABASE keystore'), { timeout: 60_000 }).toBeDefined();
  return pool;
}

describeWith('mariadbd', 'a read-only replica', () => {
  it('is refused as a key store, since it may still hold an erased key', async () => {
    const pool = await poolOnPrivateServer();
    const { write, read } = kitOn(new SqlCryptoEngine({ pool, maxStalenessMs: 0 }));
    const stored = await write('a', 'x');
    await pool.query('SET GLOBAL read_only = ON');
    expect((await failureOf(read('a', stored))).message).toMatch(/5001.*Use the primary/);
    expect((await failureOf(new SqlCryptoEngine({ pool }).open())).message).toMatch(/5005.*Use the primary/);
    await pool.query('SET GLOBAL read_only = OFF');
    expect(await read('a', stored)).toBe('x');
  });
});

describeOnEach(
  'a pool with autocommit off',
  (dialect) => {
    it('is refused as a key store, since it would roll new keys back', async () => {
      const database = await createDatabase(dialect);
      const pool = mysql.createPool(database.url);
      pool.on('connection', (connection) => connection.query('SET autocommit = 0'));
      onTestFinished(async () => {
        await pool.promise().end();
        await database.drop();
      });
      expect((await failureOf(new SqlCryptoEngine({ pool }).open())).message).toMatch(/5005.*autocommit on/);
    });
  },
  ['mariadb', 'mysql'],
);
