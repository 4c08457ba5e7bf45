import { existsSync } from 'node:fs';
import { readFile, rename, rm, writeFile } from 'node:fs/promises';
import type { DataSource } from 'typeorm';
import { type CheckReport, invalidOption, type TableProgress } from '../../core/spi';
import { jsonSafe } from '../../support/json-safe';
import { backfill, checkDataSource, columnsIn, statusIn } from '../../typeorm/integration';
import { count, type Terminal } from '../terminal';
import type { Workspace } from '../workspace';

interface TableFlags {
  entity?: string[];
  column?: string[];
  indexesOnly?: boolean;
  batchSize?: number;
}

interface ChosenTables {
  readonly dataSource: DataSource;
  readonly entities?: string[];
  readonly columns?: string[];
}

export interface BackfillFlags extends TableFlags {
  toPlaintext?: boolean;
  dryRun?: boolean;
  rate?: number;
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
  const { checkpoint: file, batchSize, indexesOnly, dryRun } = flags;
  if (dryRun && file) throw invalidOption('A dry run keeps no position. Leave --checkpoint out.');
  if (indexesOnly && flags.toPlaintext)
    throw invalidOption('--indexes-only changes no value, so it cannot be combined with --to-plaintext.');
  if (flags.rate === 0) throw invalidOption('--rate must be at least 1.');
  const chosen = await chosenTables(workspace, flags);
  if (
    flags.toPlaintext &&
    !dryRun &&
    !flags.yes &&
    !(await terminal.confirm('Store all personal data unencrypted?'))
  )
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
      columns: chosen[at].columns,
      batchSize,
      indexesOnly,
      dryRun,
      rowsPerSecond: flags.rate,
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
    `Read ${count(totals.scanned, 'row')} and ${dryRun ? 'would change' : 'changed'} ${totals.changed.toLocaleString('en')}.`,
    ...(totals.contested > 0 ? [`${count(totals.contested, 'row')} kept changing. Run it again.`] : []),
    ...skipped.map(
      ({ column, count: values, reason }) =>
        `${column}: ${dryRun ? 'would skip' : 'skipped'} ${count(values, 'value')}. ${reason}`,
    ),
  ];
  terminal.result({ ...totals, skipped, ...(dryRun && { dryRun }) }, lines.join('\n'));
  return lines.length === 1;
}

export async function checkTables(
  workspace: Workspace,
  terminal: Terminal,
  flags: CheckFlags,
): Promise<boolean> {
  const { batchSize, indexesOnly } = flags;
  const reports: CheckReport[] = [];
  const advice = new Set<string>();
  for (const { dataSource, entities, columns } of await chosenTables(workspace, flags)) {
    const report = await checkDataSource(dataSource, {
      entities,
      columns,
      batchSize,
      indexesOnly,
      signal: terminal.signal,
      onProgress: (progress) => show(terminal, progress),
      onProblem: ({ column, kind, cause, key }) =>
        flags.showIds && terminal.note(`${column} ${cause ?? kind} ${JSON.stringify(jsonSafe(key))}`),
    });
    reports.push(report);
    for (const { column, nextStep } of statusIn(dataSource, report))
      if (nextStep && report.problems.some((problem) => problem.column === column)) advice.add(nextStep);
  }
  const ok = reports.every((report) => report.ok);
  const scanned = reports.reduce((sum, report) => sum + report.scanned, 0);
  const problems = reports.flatMap((report) => report.problems);
  const duplicates = reports.flatMap((report) => report.duplicates ?? []);
  const lines = [
    ...problems.map(lineFor),
    ...duplicates.map(
      ({ column, count: values }) =>
        `${column}: ${count(values, 'duplicate value')} among its index problems`,
    ),
  ];
  const success = indexesOnly ? 'Every index is right.' : 'Every value is encrypted and readable.';
  const verdict = ok ? [success] : [...advice];
  terminal.result(
    { ok, scanned, problems, ...(duplicates.length > 0 && { duplicates }) },
    [...lines, `Read ${count(scanned, 'row')}. ${verdict.join('\n')}`].join('\n'),
  );
  return ok;
}

function lineFor({ column, kind, cause, count: values }: CheckReport['problems'][number]): string {
  if (cause === 'old-keys')
    return `${column}: ${count(values, 'value')} under an earlier prefix or another end date, or without a layer`;
  return `${column}: ${count(values, `${kind} value`)}`;
}

async function chosenTables(workspace: Workspace, { entity, column }: TableFlags): Promise<ChosenTables[]> {
  const dataSources = await workspace.requireDataSources();
  const unknown = entity?.find((name) => !dataSources.some((dataSource) => dataSource.hasMetadata(name)));
  if (unknown !== undefined) throw invalidOption(`No data source has the entity ${unknown}. Check --entity.`);
  const stray = column?.find(
    (name) => !dataSources.some((dataSource) => columnsIn(dataSource).includes(name)),
  );
  if (stray !== undefined)
    throw invalidOption(
      `No data source has the protected column ${stray}. Write --column as Entity.property.`,
    );
  return dataSources
    .map((dataSource) => ({
      dataSource,
      entities: entity?.filter((name) => dataSource.hasMetadata(name)),
      columns: column?.filter((name) => columnsIn(dataSource).includes(name)),
    }))
    .filter(({ columns }) => columns?.length !== 0);
}

function show(terminal: Terminal, { entity, scanned, total }: TableProgress): void {
  terminal.progress(entity, scanned, total);
}
