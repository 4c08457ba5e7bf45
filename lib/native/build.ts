import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';

const ADDON_FOLDER = join(__dirname, '../../lib/native');
const LONGEST_BUILD_MS = 120_000;
/** Where npm lies, seen from Node's executable: on Unix, and on Windows. */
const NPM_FOLDERS = ['../lib/node_modules/npm', 'node_modules/npm'];

function nodeGypIn(npmFolder: string): string {
  return join(dirname(process.execPath), npmFolder, 'node_modules/node-gyp/bin/node-gyp.js');
}

/** Compiles the addon with node-gyp. Gives `undefined` if that worked, and otherwise the reason. */
export function buildAddon(): string | undefined {
  const nodeFolder = dirname(dirname(process.execPath));
  // With the headers at hand, node-gyp downloads nothing.
  const headers = existsSync(join(nodeFolder, 'include/node/node_api.h')) ? [`--nodedir=${nodeFolder}`] : [];
  const script = process.env.npm_config_node_gyp ?? NPM_FOLDERS.map(nodeGypIn).find(existsSync);
  const [command, ...leading] = script ? [process.execPath, script] : ['node-gyp'];
  const { status, error, stderr } = spawnSync(
    command,
    [...leading, 'rebuild', '--loglevel=error', ...headers],
    {
      cwd: ADDON_FOLDER,
      encoding: 'utf8',
      timeout: LONGEST_BUILD_MS,
    },
  );
  return status === 0 ? undefined : (error?.message ?? stderr.trim());
}
