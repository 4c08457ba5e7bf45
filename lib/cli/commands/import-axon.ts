import { type AxonImportReport, importAxonKeys, invalidOption, misconfiguredStore } from '../../core/spi';
import { loadConfig } from '../config';
import { count, type Terminal } from '../terminal';
import type { Workspace } from '../workspace';

export interface ImportFlags {
  from: string;
  dryRun?: boolean;
  plus?: 'plus' | 'space';
}

export async function importAxon(
  workspace: Workspace,
  terminal: Terminal,
  { from, dryRun, plus }: ImportFlags,
): Promise<boolean> {
  await workspace.guard.requireLasting();
  const { engine } = await loadConfig(from);
  if (!engine) throw invalidOption(`The file given to --from must export { engine }, with layout: 'axon'.`);
  try {
    const report = await importAxonKeys(engine, workspace.encrypter.engine, {
      dryRun,
      plus,
      signal: terminal.signal,
      onProgress: (read) => terminal.progress('Keys read', read),
    });
    if (report.read === 0) {
      throw misconfiguredStore(
        'The Axon store holds no keys, and without them everyone would read as erased. Check its table or prefix.',
      );
    }
    const isWhole = report.unusable + report.ambiguous === 0;
    terminal.result(report, linesOf(report, Boolean(dryRun), isWhole).join('\n'));
    return isWhole;
  } finally {
    await engine.close();
  }
}

function linesOf(report: AxonImportReport, isDryRun: boolean, isWhole: boolean): string[] {
  const { read, imported, present, erased, unusable, ambiguous } = report;
  const leftOut = (keys: number, why: string): string[] =>
    keys > 0 ? [`Left out ${count(keys, 'key')}: ${why}`] : [];
  const lines = [
    `Read ${count(read, 'key')}, and ${isDryRun ? 'would import' : 'imported'} ${imported}. Already there: ${present}.`,
    ...leftOut(erased, 'the subject has been erased in the new store.'),
    ...leftOut(unusable, 'the id is empty, or the key is not 16, 24 or 32 bytes in Base64.'),
    ...leftOut(ambiguous, 'a "+" in a Vault path may be a plus sign or a space. Say which with --plus.'),
  ];
  if (isDryRun) return lines;
  const next = isWhole
    ? 'Destroy the old store and its backups once nothing uses them. Until then, an erasure leaves the key there.'
    : 'Keep the old store, and run this again when that is put right.';
  return [...lines, next];
}
