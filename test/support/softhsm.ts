import { execFileSync } from 'node:child_process';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryFolder } from './databases';
import { addressOf } from './needs';

/** A token in a temporary folder. SoftHSM reads the variable when this process, or a child, first loads it. */
export function createToken(settings = '') {
  const folder = temporaryFolder();
  mkdirSync(join(folder, 'tokens'));
  process.env.SOFTHSM2_CONF = join(folder, 'softhsm2.conf');
  writeFileSync(
    process.env.SOFTHSM2_CONF,
    `directories.tokendir = ${join(folder, 'tokens')}\nlog.level = ERROR\n${settings}\n`,
  );
  const options = { library: addressOf('softhsm'), tokenLabel: 'gdpr-test', pin: '1234' };
  execFileSync('softhsm2-util', [
    '--init-token',
    '--free',
    '--label',
    options.tokenLabel,
    '--pin',
    options.pin,
    '--so-pin',
    '5678',
  ]);
  return { options, remove: () => rmSync(folder, { recursive: true, force: true }) };
}
