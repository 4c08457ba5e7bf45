import { invalidOption, storeAccessOf } from '../../core/spi';
import { rotateIndexSecret } from '../../typeorm/integration';
import { count, type Terminal } from '../terminal';
import type { Workspace } from '../workspace';

export interface RotationFlags {
  finish?: boolean;
  force?: boolean;
  settleMs?: number;
  batchSize?: number;
}

export async function rotateIndexes(
  workspace: Workspace,
  terminal: Terminal,
  flags: RotationFlags,
): Promise<boolean> {
  await workspace.requireKeys();
  // Starting and finishing in one run would leave no time for open transactions to end.
  if (flags.finish && !(await storeAccessOf(workspace.encrypter.engine).isMovingIndexes())) {
    throw invalidOption(
      'No rotation is ready to be finished, so nothing was changed. Unless it is finished already, run this without --finish first.',
    );
  }
  const report = await rotateIndexSecret(await workspace.requireDataSources(), {
    ...flags,
    signal: terminal.signal,
    onProgress: ({ entity, scanned, total }) => terminal.progress(entity, scanned, total),
  });
  const { scanned, changed, contested, duplicates, otherTables, isFinished } = report;
  const lines = [
    `Read ${count(scanned, 'row')} and moved ${changed.toLocaleString('en')} to the new secret.`,
    contested > 0 && `${count(contested, 'row')} kept changing. Run it again.`,
    duplicates > 0 &&
      `Duplicates of a unique value keep the old secret: ${duplicates}. "check --show-ids" names their rows.`,
    otherTables > 0 &&
      `Not moved: ${count(otherTables, 'table')} of other applications. Run this command with their configuration.`,
    isFinished
      ? 'The old secret is destroyed.'
      : 'The old secret is kept until a run with --finish has nothing left to move.',
  ];
  terminal.result(report, lines.filter(Boolean).join('\n'));
  return flags.finish ? isFinished : contested + duplicates === 0;
}
