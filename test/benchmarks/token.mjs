import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const library = process.env.GDPR_TEST_SOFTHSM_LIBRARY ?? '/usr/lib/softhsm/libsofthsm2.so';

/** A SoftHSM token in a temporary folder, or nothing if SoftHSM is not installed. */
export function createToken() {
  if (!existsSync(library)) return undefined;
  const folder = mkdtempSync(join(tmpdir(), 'nestjs-gdpr-'));
  process.env.SOFTHSM2_CONF = join(folder, 'conf');
  writeFileSync(process.env.SOFTHSM2_CONF, `directories.tokendir = ${folder}\nlog.level = ERROR\n`);
  execFileSync('softhsm2-util', '--init-token --free --label bench --pin 1234 --so-pin 5678'.split(' '));
  return {
    options: { library, tokenLabel: 'bench', pin: '1234' },
    remove: () => rmSync(folder, { recursive: true }),
  };
}
