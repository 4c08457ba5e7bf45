import { count, type Terminal } from '../terminal';
import type { Workspace } from '../workspace';

export async function rewrap({ encrypter }: Workspace, terminal: Terminal): Promise<boolean> {
  const report = await encrypter.engine.rewrap({
    signal: terminal.signal,
    onProgress: ({ scanned }) => terminal.progress('Keys read', scanned),
  });
  terminal.result(
    report,
    `Read ${count(report.scanned, 'key')} and rewrapped ${report.rewrapped}. Only the first master key is needed now.`,
  );
  return true;
}
