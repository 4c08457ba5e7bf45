import { existsSync, readdirSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { describe, it } from 'vitest';

const { env } = process;

function onPath(...names: string[]) {
  return names
    .flatMap((name) => env.PATH.split(delimiter).map((folder) => join(folder, name)))
    .find(existsSync);
}

const softHsm = ['/usr/lib/softhsm/libsofthsm2.so', '/opt/homebrew/lib/softhsm/libsofthsm2.so'].find(
  existsSync,
);

/** Debian keeps the server's programs off PATH. */
function debianInitdb(root = '/usr/lib/postgresql') {
  const versions = existsSync(root) ? readdirSync(root) : [];
  return versions.map((version) => join(root, version, 'bin/initdb')).findLast(existsSync);
}

const NEEDS = {
  sqlite: ['', 'built in'],
  postgres: ['GDPR_TEST_POSTGRES_URL', env.GDPR_TEST_POSTGRES_URL],
  mariadb: ['GDPR_TEST_MARIADB_URL', env.GDPR_TEST_MARIADB_URL],
  mysql: ['GDPR_TEST_MYSQL_URL', env.GDPR_TEST_MYSQL_URL],
  nats: ['GDPR_TEST_NATS_URL', env.GDPR_TEST_NATS_URL],
  rabbitmq: ['GDPR_TEST_RABBITMQ_URL', env.GDPR_TEST_RABBITMQ_URL],
  redis: ['GDPR_TEST_REDIS_URL', env.GDPR_TEST_REDIS_URL],
  mqtt: ['GDPR_TEST_MQTT_URL', env.GDPR_TEST_MQTT_URL],
  kcat: ['kcat on PATH, or GDPR_TEST_KCAT', env.GDPR_TEST_KCAT ?? onPath('kcat')],
  moto: ['moto_server on PATH, or GDPR_TEST_MOTO', env.GDPR_TEST_MOTO ?? onPath('moto_server')],
  vault: ['GDPR_TEST_VAULT_ADDR and _TOKEN', env.GDPR_TEST_VAULT_TOKEN && env.GDPR_TEST_VAULT_ADDR],
  softhsm: ['SoftHSM2, or GDPR_TEST_SOFTHSM_LIBRARY', env.GDPR_TEST_SOFTHSM_LIBRARY ?? softHsm],
  chromium: [
    'chromium on PATH, or GDPR_TEST_CHROMIUM',
    env.GDPR_TEST_CHROMIUM ?? onPath('chromium', 'google-chrome'),
  ],
  mariadbd: ['mariadbd on PATH', onPath('mariadbd')],
  initdb: ["PostgreSQL's initdb on PATH", debianInitdb() ?? onPath('initdb')],
  pgbouncer: ['pgbouncer on PATH', onPath('pgbouncer')],
  vaultProgram: ['vault on PATH, or VAULT_BIN', env.VAULT_BIN ?? onPath('vault')],
  cc: ['a C compiler', process.platform === 'linux' && onPath('cc')],
  valgrind: ['valgrind on PATH', onPath('valgrind')],
  terminal: ["util-linux's script", process.platform === 'linux' && onPath('script')],
  addon: ['a C compiler, for the addon', existsSync('lib/native/build/Release/gcm.node') && 'built'],
  installs: ['GDPR_TEST_INSTALLS=1, which downloads packages', env.GDPR_TEST_INSTALLS],
};

export type Need = keyof typeof NEEDS;

export const addressOf = (need: Need) => NEEDS[need][1] as string;

/** A suite that is skipped, with the reason in its name, where what it needs is missing. */
export function describeWith(needs: Need | Need[], name: string, suite: () => void) {
  const missing = [needs].flat().filter((need) => !addressOf(need));
  if (missing.length === 0) return describe(name, suite);
  const reason = missing.map((need) => NEEDS[need][0]).join(' and ');
  return it(`${name} [needs ${reason}]`, ({ skip }) => skip());
}
