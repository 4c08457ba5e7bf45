import { invalidOption } from '../../core/spi';
import { buildAddon } from '../../native/build';
import type { Terminal } from '../terminal';

export function buildNative(terminal: Terminal): Promise<boolean> {
  const problem = buildAddon();
  if (problem !== undefined)
    throw invalidOption(`The addon needs npx, Python, make and a C compiler.\n${problem}`);
  terminal.result({ built: true }, 'The native addon is built. Restart the application to use it.');
  return Promise.resolve(true);
}
