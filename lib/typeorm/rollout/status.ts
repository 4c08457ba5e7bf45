import type { DataSource } from 'typeorm';
import type { CheckReport } from '../../core/spi';
import { checkDataSource, type CheckOptions } from '../maintenance';
import type { ProtectedColumn } from '../model/protected-entity';
import { requireProtection } from '../registry';

/** How far one protected column has come. The numbers count rows. */
export interface RolloutStatus {
  readonly column: string;
  readonly rollout?: 'prepare' | 'migrate';
  /** Not encrypted by this library. */
  readonly clear: number;
  /** With a token that is missing or wrong, and that the backfill can mend. */
  readonly unindexed: number;
  readonly duplicates: number;
  /** Under an earlier prefix, or without a layer. */
  readonly underOldKeys: number;
  readonly unreadable: number;
  /** What to do next, as whole sentences. Absent if nothing is left. */
  readonly nextStep?: string;
}

/** The protected columns, each as `Entity.property`. */
export function columnsIn(dataSource: DataSource): string[] {
  return fieldsIn(dataSource).map(({ label }) => label);
}

/** Reads every protected column once. */
export async function rolloutStatusOf(
  dataSource: DataSource,
  options: Pick<CheckOptions, 'batchSize' | 'signal' | 'onProgress'> = {},
): Promise<RolloutStatus[]> {
  return statusIn(dataSource, await checkDataSource(dataSource, options));
}

/** The same from a check that has been made. It says nothing true of a column that the check left out. */
export function statusIn(dataSource: DataSource, { problems, duplicates }: CheckReport): RolloutStatus[] {
  const { refusesFormats } = requireProtection(dataSource).codec;
  return fieldsIn(dataSource).map((field) => {
    const countOf = (name: string): number =>
      problems.find(({ column, kind, cause }) => column === field.label && (cause ?? kind) === name)?.count ??
      0;
    const doubled = duplicates?.find(({ column }) => column === field.label)?.count ?? 0;
    const counts = {
      clear: countOf('plaintext') + countOf('legacy'),
      unindexed: countOf('index') - doubled,
      duplicates: doubled,
      underOldKeys: countOf('old-keys'),
      unreadable: countOf('unreadable'),
    };
    const nextStep = nextStepOf(field, counts, refusesFormats);
    return { column: field.label, rollout: field.rollout, ...counts, nextStep };
  });
}

function fieldsIn(dataSource: DataSource): ProtectedColumn[] {
  return requireProtection(dataSource).model.tables.flatMap((table) => table.fields);
}

function nextStepOf(
  { rollout, subjects }: ProtectedColumn,
  { clear, unindexed, duplicates, underOldKeys, unreadable }: Omit<RolloutStatus, 'column'>,
  refusesFormats: boolean,
): string | undefined {
  if (duplicates > 0)
    return 'Change or delete the rows that duplicate others, which no backfill can index. "nestjs-gdpr check --show-ids" names them.';
  if (unreadable > 0 && refusesFormats)
    return 'Check again without readFormats, since a sound value in a format that it leaves out counts as unreadable. The backfill moves such values.';
  if (unreadable > 0)
    return 'If a prefix has changed, name the earlier one in the option previously. Otherwise restore, overwrite or delete the values that cannot be read. "nestjs-gdpr check --show-ids" names their rows.';
  if (rollout === 'prepare') {
    return unindexed > 0
      ? `Once every instance runs rollout: 'prepare', run "nestjs-gdpr backfill --indexes-only".`
      : `Once every instance runs rollout: 'prepare', deploy rollout: 'migrate'.`;
  }
  if (rollout === 'migrate') {
    return clear + unindexed + underOldKeys > 0
      ? `Once every instance runs rollout: 'migrate', run "nestjs-gdpr backfill".`
      : `Once every instance runs rollout: 'migrate', remove the option.`;
  }
  if (clear > 0)
    return `Run "nestjs-gdpr backfill". Until it has ended, deploy rollout: 'migrate', so that erasure reaches the clear rows.`;
  if (unindexed + underOldKeys > 0) return 'Run "nestjs-gdpr backfill".';
  const hasMoved = subjects.some(({ rule }) => rule.formerPrefixes.length > 0);
  return hasMoved
    ? 'No value of this column needs the option previously any more. It still makes erasures destroy the earlier keys, so if you remove it, name the earlier prefix in each erasure.'
    : undefined;
}
