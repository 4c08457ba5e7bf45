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
  return { options, folder, remove: () => rmSync(folder, { recursive: true, force: true }) };
}

/** Builds a library that puts the faults of faulty-token.c before SoftHSM. `start` gives the function that ends one. */
export function withFaults({ options, folder }: ReturnType<typeof createToken>) {
  const library = join(folder, 'faulty.so');
  const paths = [
    `-DREAL_LIBRARY=${JSON.stringify(options.library)}`,
    `-DFAULT_FOLDER=${JSON.stringify(folder)}`,
  ];
  execFileSync(addressOf('cc'), [
    '-shared',
    '-fPIC',
    ...paths,
    '-o',
    library,
    'test/support/faulty-token.c',
    '-ldl',
  ]);
  const start = (fault: 'removed' | 'hang' | 'hang-once' | 'hung' | 'general-error') => {
    writeFileSync(join(folder, fault), '');
    return () => rmSync(join(folder, fault), { force: true });
  };
  return { options: { ...options, library }, start };
}

/** SoftHSM cannot destroy an object that has no lock file. */
function copyToken(from: string, to: string) {
  cpSync(from, to, { recursive: true });
  for (const name of readdirSync(to).filter((name) => name.endsWith('.object')))
    writeFileSync(join(to, name.replace(/object$/, 'lock')), '');
}
