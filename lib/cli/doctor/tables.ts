import type { DataSource } from 'typeorm';
import { planMigration, rolloutStatusOf, StoredSample } from '../../typeorm/integration';
import { synchronizesItself } from '../loading/passive-typeorm';
import { count, type Terminal } from '../terminal';
import type { Workspace } from '../workspace';
import { type Finding, finding, hasProblem } from './finding';

export async function examineSchema({ encrypter }: Workspace, dataSource: DataSource): Promise<Finding[]> {
  const { tables, present, missing, isOnlyCleanUp } = await planMigration(dataSource, encrypter);
  const findings: Finding[] = [];
  if (missing.length > 0)
    findings.push(
      finding(
        'schema',
        'problem',
        `The database lacks ${missing.join(', ')}. Check that it is the right one, and run your migrations.`,
      ),
    );
  if (tables.length > 0) {
    const [level, state] = isOnlyCleanUp
      ? ([
          'advice',
          'has indexes or defaults that only an earlier release needs. Once that is gone, run',
        ] as const)
      : (['problem', 'is not ready for its encrypted columns. Run'] as const);
    findings.push(
      finding(
        'schema',
        level,
        `The schema of ${tables.join(', ')} ${state} "nestjs-gdpr migration", and then the migration.`,
      ),
    );
  }
  if (findings.length === 0 && present.length > 0)
    findings.push(finding('schema', 'ok', 'The tables match their encrypted columns.'));
  return findings;
}

export function examineOptions(dataSource: DataSource): Finding[] {
  if (!synchronizesItself(dataSource)) return [];
  return [
    finding(
      'schema',
      'problem',
      'A data source has synchronize or dropSchema, with which TypeORM drops a column whose type changes. Use migrations.',
    ),
  ];
}

/** Until the store and the schema are in order, all that can be told is whether a value looks encrypted. */
export async function examineRows(
  workspace: Workspace,
  terminal: Terminal,
  dataSource: DataSource,
  earlier: readonly Finding[],
): Promise<Finding[]> {
  if (hasProblem(earlier)) return clearValuesIn(workspace, dataSource);
  await workspace.openDataSources();
  const statuses = await rolloutStatusOf(dataSource, {
    signal: terminal.signal,
    onProgress: ({ entity, scanned, total }) => terminal.progress(entity, scanned, total),
  });
  const findings = statuses.flatMap((status) => [
    ...clearValues(status.column, status.clear),
    ...nextStepOf(status),
  ]);
  if (findings.length > 0 || statuses.length === 0) return findings;
  return [finding('rows', 'ok', 'Every value is encrypted and readable.')];
}

function nextStepOf(status: Awaited<ReturnType<typeof rolloutStatusOf>>[number]): Finding[] {
  const { column, rollout, clear, unindexed, duplicates, underOldKeys, unreadable, nextStep } = status;
  const isUnfinished =
    rollout !== undefined || clear + unindexed + duplicates + underOldKeys + unreadable > 0;
  return nextStep
    ? [finding('rollout', isUnfinished ? 'problem' : 'advice', `Next for ${column}: ${nextStep}`)]
    : [];
}

async function clearValuesIn({ encrypter }: Workspace, dataSource: DataSource): Promise<Finding[]> {
  const findings: Finding[] = [];
  for (const sample of StoredSample.allIn(dataSource, encrypter)) {
    // A table or a column that is missing has been reported.
    const clear = await sample.countClear().catch(() => 0);
    findings.push(...clearValues(sample.label, clear));
    if (clear > 0 && !sample.isRolledOut)
      findings.push(
        finding(
          'rollout',
          'advice',
          `${sample.label} has no rollout option, so an erasure can miss its clear rows. In a live application, ` +
            `set it before you write a migration: 'prepare' to begin, or 'migrate' if you have removed it.`,
        ),
      );
  }
  return findings;
}

function clearValues(column: string, values: number): Finding[] {
  if (values === 0) return [];
  return [finding('rows', 'problem', `${column} is plaintext in ${count(values, 'clear row')}.`)];
}
