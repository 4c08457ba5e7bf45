import { count, type Terminal } from '../terminal';
import type { Workspace } from '../workspace';

export async function sweep(workspace: Workspace, terminal: Terminal): Promise<boolean> {
  await workspace.requireKeys();
  // They hold the indexes and rows to clear.
  await workspace.openDataSources();
  const receipts = await workspace.keys.sweep();
  const expiries = receipts.filter(({ expired }) => expired).length;
  const last = receipts.reduce(
    (latest, next) => (next.sequence > latest.sequence ? next : latest),
    receipts[0],
  );
  const lines = [
    `Erased ${count(receipts.length - expiries, 'subject')}, and ended the retention of ${count(expiries, 'subject')}.`,
    receipts.length > 0 &&
      `The last receipt is ${last.sequence}:${last.hash}. Keep that for "ledger verify --head".`,
  ];
  terminal.result({ receipts }, lines.filter(Boolean).join('\n'));
  return true;
}
