import { count, type Terminal } from '../terminal';
import type { Workspace } from '../workspace';

export async function rewrap(workspace: Workspace, terminal: Terminal): Promise<boolean> {
  await workspace.requireKeys();
  const report = await workspace.encrypter.engine.rewrap({
    signal: terminal.signal,
    onProgress: ({ scanned }) => terminal.progress('Keys read', scanned),
  });
  terminal.result(
    report,
    `Read ${count(report.scanned, 'key')} and rewrapped ${report.rewrapped}. Only the first master key is needed now.`,
  );
  return true;
}
