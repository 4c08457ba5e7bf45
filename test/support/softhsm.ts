import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryFolder } from './databases';
import { addressOf } from './needs';

/** A token in a temporary folder. SoftHSM reads the variable when this process, or a child, first loads it. */
export function createToken(settings = '', copyOf?: string) {
  const folder = temporaryFolder();
  mkdirSync(join(folder, 'tokens'));
  process.env.SOFTHSM2_CONF = join(folder, 'softhsm2.conf');
  writeFileSync(
    process.env.SOFTHSM2_CONF,
    `directories.tokendir = ${join(folder, 'tokens')}\nlog.level = ERROR\n${settings}\n`,
  );
  const options = { library: addressOf('softhsm'), tokenLabel: 'gdpr-test', pin: '1234' };
  const init = `--init-token --free --label ${options.tokenLabel} --pin ${options.pin} --so-pin 5678`;
  if (copyOf) copyToken(copyOf, join(folder, 'tokens/copy'));
  else execFileSync('softhsm2-util', init.split(' '));
  return { options, remove: () => rmSync(folder, { recursive: true, force: true }) };
}

/** SoftHSM cannot destroy an object that has no lock file. */
function copyToken(from: string, to: string) {
  cpSync(from, to, { recursive: true });
  for (const name of readdirSync(to).filter((name) => name.endsWith('.object')))
    writeFileSync(join(to, name.replace(/object$/, 'lock')), '');
}
