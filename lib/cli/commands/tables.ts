import { existsSync } from 'node:fs';
import { readFile, rename, rm, writeFile } from 'node:fs/promises';
import type { DataSource } from 'typeorm';
import { invalidOption, type TableProgress } from '../../core/spi';
import { jsonSafe } from '../../support/json-safe';
import { backfill, checkDataSource } from '../../typeorm/integration';
import { count, type Terminal } from '../terminal';
import type { Workspace } from '../workspace';

interface TableFlags {
  entity?: string[];
  batchSize?: number;
}

export interface BackfillFlags extends TableFlags {
  toPlaintext?: boolean;
  checkpoint?: string;
  yes?: boolean;
}

export interface CheckFlags extends TableFlags {
  showIds?: boolean;
}

export async function backfillTables(
  workspace: Workspace,
  terminal: Terminal,
  flags: BackfillFlags,
): Promise<boolean> {
  const { checkpoint: file, batchSize } = flags;
  const chosen = await chosenTables(workspace, flags);
  if (flags.toPlaintext && !flags.yes && !(await terminal.confirm('Store all personal data unencrypted?')))
    return false;
  const [resumeAt, resumeFrom] =
    file && existsSync(file) ? (await readFile(file, 'utf8')).trim().split(' ') : ['0'];
  if (!(Number(resumeAt) in chosen))
    throw invalidOption('The checkpoint file is not from this backfill. Delete it, which is safe.');
  const totals = { scanned: 0, changed: 0, contested: 0 };
  const skipped = [];
  for (let at = Number(resumeAt); at < chosen.length; at++) {
    const report = await backfill(chosen[at].dataSource, {
      entities: chosen[at].entities,
      batchSize,
      to: flags.toPlaintext ? 'plaintext' : 'encrypted',
      resumeFrom: at === Number(resumeAt) ? resumeFrom : undefined,
      signal: terminal.signal,
      async onProgress(progress): Promise<void> {
        show(terminal, progress);
        if (!file) return;
        await writeFile(`${file}.partial`, `${at} ${progress.checkpoint}\n`);
        await rename(`${file}.partial`, file);
      },
    });
    for (const name of ['scanned', 'changed', 'contested'] as const) totals[name] += report[name];
    skipped.push(...report.skipped);
  }
  if (file) await rm(file, { force: true });
  const lines = [
    `Read ${count(totals.scanned, 'row')} and changed ${totals.changed.toLocaleString('en')}.`,
    ...(totals.contested > 0 ? [`${count(totals.contested, 'row')} kept changing. Run it again.`] : []),
    ...skipped.map(
      ({ column, count: values, reason }) => `${column}: skipped ${count(values, 'value')}. ${reason}`,
    ),
  ];
  terminal.result({ ...totals, skipped }, lines.join('\n'));
  return lines.length === 1;
}

export async function checkTables(
  workspace: Workspace,
  terminal: Terminal,
  flags: CheckFlags,
): Promise<boolean> {
  const reports = [];
  for (const { dataSource, entities } of await chosenTables(workspace, flags)) {
    reports.push(
      await checkDataSource(dataSource, {
        entities,
        batchSize: flags.batchSize,
        signal: terminal.signal,
        onProgress: (progress) => show(terminal, progress),
        onProblem: ({ column, kind, key }) =>
          flags.showIds && terminal.note(`${column} ${kind} ${JSON.stringify(jsonSafe(key))}`),
      }),
    );
  }
  const ok = reports.every((report) => report.ok);
  const scanned = reports.reduce((sum, report) => sum + report.scanned, 0);
  const problems = reports.flatMap((report) => report.problems);
  const lines = problems.map(
    ({ column, kind, count: values }) => `${column}: ${count(values, `${kind} value`)}`,
  );
  const verdict = ok
    ? 'Every value is encrypted and readable.'
    : 'The backfill mends all but unreadable values. --show-ids names the rows.';
  terminal.result(
    { ok, scanned, problems },
    [...lines, `Read ${count(scanned, 'row')}. ${verdict}`].join('\n'),
  );
  return ok;
}

async function chosenTables(
  workspace: Workspace,
  { entity }: TableFlags,
): Promise<{ dataSource: DataSource; entities?: string[] }[]> {
  const dataSources = await workspace.requireDataSources();
  const unknown = entity?.find((name) => !dataSources.some((dataSource) => dataSource.hasMetadata(name)));
  if (unknown !== undefined) throw invalidOption(`No data source has the entity ${unknown}. Check --entity.`);
  return dataSources.map((dataSource) => ({
    dataSource,
    entities: entity?.filter((name) => dataSource.hasMetadata(name)),
  }));
}

function show(terminal: Terminal, { entity, scanned, total }: TableProgress): void {
  terminal.progress(entity, scanned, total);
}
