import type { QueryRunner } from 'typeorm';
import type { RecordCodec } from '../../core/spi';
import type { IndexColumn, ProtectedColumn, ProtectedEntity } from '../model/protected-entity';
import type { Translator } from '../query/translator';
import { type Builder, copyOf, dataSourceOf, internalsOf, type Row } from '../seam/internals';
import { someFragment } from '../seam/statements';
import { isMysql, isPostgres, isSqlite } from '../sql';
import { TableStore } from '../table-store';
import { withRunner } from '../transactions';
import { cellsOf } from '../write/encrypt-cells';
import { SPELLINGS, type Spellings } from './clear-equality';
import { ClearRows } from './clear-rows';
import { evidentSpellingsOf, type Value } from './spellings';

const TRANSACTION_ABORTED = '25P02';

/**
 * The entry to this folder. It lets the look-ups and unique constraints of blind indexes reach rows that are still
 * clear. A column with no `rollout` is examined at its first look-up, in case the option was removed too soon.
 */
export class Rollouts {
  /** The columns that are not known to be free of clear rows. */
  private readonly watched: Set<ProtectedColumn>;
  /** Those of them that have clear rows and no `rollout`. */
  private readonly cutShort = new Set<ProtectedColumn>();

  constructor(
    private readonly codec: RecordCodec,
    private readonly translator: Translator,
    fields: readonly ProtectedColumn[],
  ) {
    this.watched = new Set(fields.filter((field) => field.index && (field.rollout || canBeExamined(field))));
  }

  /** A stand-in for the builder that knows how its look-ups find clear rows. `undefined` if it needs none. */
  informed(builder: Builder, given: QueryRunner | undefined): Promise<Builder> | undefined {
    if (this.watched.size === 0 || !someFragment(builder, (sql) => this.namesWatched(sql))) return undefined;
    const sought = this.translator.soughtBy(builder);
    const fields = [...this.watched].filter(({ label }) => sought.has(label));
    if (fields.length === 0) return undefined;
    return withRunner(dataSourceOf(builder), given ?? internalsOf(builder).queryRunner, async (runner) => {
      const spellings: Spellings = new Map();
      for (const field of fields) {
        const rows = new ClearRows(this.codec, field, runner);
        if (!field.rollout && !(await this.isCutShort(field, rows))) continue;
        const [index, values] = [field.index as IndexColumn, sought.get(field.label) ?? []];
        const tokens = values.flatMap((value) => this.codec.tokens.toFind(index.scheme, value));
        const known = values.flatMap((value) => evidentSpellingsOf(value, index));
        spellings.set(field.label, await rows.spellingsBehind(tokens, known));
      }
      if (spellings.size === 0) return builder;
      const { expressionMap } = builder;
      const parameters = { ...expressionMap.parameters, [SPELLINGS]: spellings };
      return copyOf(builder, { expressionMap: copyOf(expressionMap, { parameters }) });
    }).catch((error: unknown) => {
      // The statement itself fails in the same way, and must call its listeners first, as in plain TypeORM.
      if ((error as { code?: string }).code === TRANSACTION_ABORTED) return builder;
      throw error;
    });
  }

  /** Runs a write once the unique indexes are true for the values that it is about to give them. */
  writing<T>(
    { columns, metadata }: ProtectedEntity,
    { expressionMap }: Builder,
    valueSets: readonly Row[],
    runner: QueryRunner,
    write: () => Promise<T>,
  ): Promise<T> {
    const fields = columns.filter((field) => this.guardsWritesOf(field));
    if (fields.length === 0) return write();
    const attempt = (): Promise<T> =>
      this.align(fields, valueSets, expressionMap.queryType === 'insert', runner).then(write);
    // An upsert waits for a conflict in the blind index. A clear row that comes in between conflicts in its own column.
    const mayTryAgain = Boolean(expressionMap.onUpdate) && !runner.isTransactionActive;
    return attempt().catch((error: unknown) => {
      if (mayTryAgain && new TableStore(metadata.connection, metadata, fields).isDuplicate(error))
        return attempt();
      throw error;
    });
  }

  private async align(
    fields: readonly ProtectedColumn[],
    valueSets: readonly Row[],
    isInsert: boolean,
    runner: QueryRunner,
  ): Promise<void> {
    for (const field of fields) {
      const values = valueSets
        .flatMap((valueSet) => cellsOf(this.codec, [field], valueSet, () => undefined, isInsert))
        .flatMap(({ value }) => (value == null ? [] : [value as Value]));
      if (values.length === 0) continue;
      await this.codec.tokens.load();
      await new ClearRows(this.codec, field, runner).align(values);
    }
  }

  private guardsWritesOf({ index, rollout, column }: ProtectedColumn): boolean {
    if (!index?.isUnique) return false;
    if (rollout) return true;
    // An entity and its children describe an inherited column each by itself.
    return [...this.cutShort].some((field) => field.column === column);
  }

  /** It is asked again at each look-up for as long as the answer is yes. */
  private async isCutShort(field: ProtectedColumn, rows: ClearRows): Promise<boolean> {
    if (!(await rows.areAnyLeft())) {
      this.watched.delete(field);
      this.cutShort.delete(field);
      return false;
    }
    if (!this.cutShort.has(field))
      process.emitWarning(
        `${field.label} has rows that are not encrypted, and no rollout option. Look-ups still find them, by sending ` +
          `the clear value, but erasure may miss them. Put rollout: 'migrate' back, and run "nestjs-gdpr backfill".`,
        { type: 'GdprWarning' },
      );
    this.cutShort.add(field);
    return true;
  }

  private namesWatched(sql: string): boolean {
    const text = sql.toLowerCase();
    for (const { column } of this.watched)
      if (
        text.includes(column.propertyName.toLowerCase()) ||
        text.includes(column.databaseName.toLowerCase())
      )
        return true;
    return false;
  }
}

function canBeExamined({ column: { entityMetadata } }: ProtectedColumn): boolean {
  const { connection, tableType } = entityMetadata;
  return tableType !== 'view' && (isPostgres(connection) || isMysql(connection) || isSqlite(connection));
}
