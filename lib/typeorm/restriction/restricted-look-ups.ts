import type { EntityMetadata, QueryRunner } from 'typeorm';
import type { RecordCodec } from '../../core/spi';
import { chunksOf } from '../../support/values';
import type { ProtectedColumn } from '../model/protected-entity';
import { catalogOf } from '../query/catalog';
import type { ColumnUse, Comparison } from '../query/column-uses';
import { EQUALITIES } from '../query/conditions';
import { tokenize } from '../query/syntax/tokenizer';
import type { Translator } from '../query/translator';
import { BorrowedRunner } from '../read/borrowed-runner';
import { Query } from '../search/query';
import type { RowId } from '../search/row-ids';
import { SearchedColumn } from '../search/searched-column';
import { type Builder, copyOf, dataSourceOf, internalsOf, type Row, viewOf } from '../seam/internals';
import { draftOf, someFragment, type SqlStatement } from '../seam/statements';
import { TableSql } from '../sql';
import { subjectCondition } from '../subject-condition';
import { withRunner } from '../transactions';
import { WITHHELD, type Withheld } from './withheld';

const ALIAS = 'gdpr_checked';
const PAGE_ROWS = 2500;
/** SQLite takes an expression of at most 1,000 terms, and a UUID needs two. */
const SUBJECTS_AT_ONCE = 200;

/** A condition on the table under `ALIAS`. */
type Narrowing = SqlStatement;

/**
 * The entry to this folder. A restricted value keeps its blind index, so the database would find it. Before such a
 * statement is sent, this reads the rows that it could find, and has the translator leave the restricted ones out.
 */
export class RestrictedLookUps {
  private readonly fields: readonly ProtectedColumn[];

  constructor(
    private readonly codec: RecordCodec,
    private readonly translator: Translator,
    fields: readonly ProtectedColumn[],
  ) {
    this.fields = fields.filter(({ index }) => index);
  }

  /** A stand-in for the builder that knows which rows to leave out. `undefined` if none can be restricted. */
  informed(builder: Builder, given: QueryRunner | undefined): Promise<Builder> | undefined {
    const statement = this.statementToRead(builder);
    if (!statement) return undefined;
    const lookUps = this.translator.usesIn(builder, statement.sql).filter((use) => this.isLookUp(use));
    if (lookUps.length === 0) return undefined;
    const dataSource = dataSourceOf(builder);
    const root = new Query(tokenize(statement.sql, catalogOf(dataSource).dialect));
    const mayFindOthers = (use: Comparison): boolean =>
      root.around(use).helpfulOutcomeOf(use) !== !use.isNegated;

    return withRunner(dataSource, given ?? internalsOf(builder).queryRunner, async (runner) => {
      const withheld: Withheld = new Map();
      for (const field of new Set(lookUps.map((use) => use.field.target as ProtectedColumn))) {
        const own = lookUps.filter((use) => use.field.target === field);
        const metadata = identifiable(own[0].field.origin?.table.metadata as EntityMetadata, field);
        // A search decides by itself which values differ.
        const narrowings =
          !field.search && own.some(mayFindOthers)
            ? await this.rowsOfRestrictedSubjects(field, metadata)
            : [this.translator.rowsFoundBy(own, ALIAS, statement.parameters)];
        const ids = await this.restrictedAmong(
          new SearchedColumn(field, metadata, ALIAS),
          narrowings,
          runner,
        );
        if (ids.length === 0) continue;
        withheld.set(field.label, (qualifier, bind) =>
          new SearchedColumn(field, metadata, qualifier).ids.among(ids, bind),
        );
      }
      if (withheld.size === 0) return builder;
      const { expressionMap } = builder;
      const parameters = { ...expressionMap.parameters, [WITHHELD]: withheld };
      return copyOf(builder, { expressionMap: copyOf(expressionMap, { parameters }) });
    });
  }

  private statementToRead(builder: Builder): SqlStatement | undefined {
    const names = this.fields
      .filter((field) => this.codec.restrictions.mayApplyTo(field))
      .flatMap(({ column }) => [column.propertyName.toLowerCase(), column.databaseName.toLowerCase()]);
    if (names.length === 0) return undefined;
    const namesOne = (sql: string): boolean => names.some((name) => sql.toLowerCase().includes(name));
    try {
      return someFragment(builder, namesOne) ? draftOf(builder) : undefined;
    } catch {
      // TypeORM cannot write the statement, and says why when it tries in earnest.
      return undefined;
    }
  }

  /** Any other comparison is searched, or refused when the statement is translated. */
  private isLookUp(use: ColumnUse): use is Comparison {
    if (use.kind !== 'comparison' || !EQUALITIES.includes(use.operator)) return false;
    const { origin, isDerived, isUncertain, target } = use.field;
    if (!origin || isDerived || isUncertain || !target.index) return false;
    return (
      (!use.fold || target.index.scheme.ignoresCase) &&
      this.codec.restrictions.mayApplyTo(target as ProtectedColumn)
    );
  }

  /** For a negated condition, which finds nearly every row. Where the subjects cannot be named, all rows are read. */
  private async rowsOfRestrictedSubjects(
    field: ProtectedColumn,
    metadata: EntityMetadata,
  ): Promise<Narrowing[]> {
    const allRows = { sql: '1 = 1', parameters: {} };
    const idsByColumn = await this.codec.restrictions.subjectsOf(field);
    if (!idsByColumn) return [allRows];
    const narrowings: Narrowing[] = [];
    for (const { column, name } of field.subjects) {
      for (const ids of chunksOf(idsByColumn.get(name) ?? [], SUBJECTS_AT_ONCE)) {
        const table = new TableSql(metadata);
        const sql = subjectCondition(table, [column], new Map([[name, ids]]));
        if (sql === undefined) return [allRows];
        narrowings.push({ sql, parameters: table.parameters });
      }
    }
    return narrowings;
  }

  private async restrictedAmong(
    column: SearchedColumn,
    narrowings: readonly Narrowing[],
    runner: QueryRunner,
  ): Promise<RowId[]> {
    const ids: RowId[] = [];
    for (const { sql, parameters } of narrowings) {
      const run = async (select: string, more: Row): Promise<Row[]> => {
        const table = new TableSql(column.metadata);
        Object.assign(table.parameters, parameters, more);
        return (await table.run(runner, select)).rows;
      };
      const candidates = column.candidatesIn({
        from: `${new TableSql(column.metadata).table} ${ALIAS}`,
        conditions: [sql, `${column.name} IS NOT NULL`],
        mayRepeat: false,
        run,
        during: undefined,
      });
      // The first read has no order, which would tempt the database away from the blind index.
      let rows = await candidates.some(PAGE_ROWS);
      if (rows.length === PAGE_ROWS) rows = await candidates.after(undefined, PAGE_ROWS);
      while (rows.length > 0) {
        const deciding = this.codec.restrictions.among(column.field, rows);
        const restricted = await (BorrowedRunner.behind(runner)?.releasedDuring(deciding) ?? deciding);
        for (const row of restricted) ids.push(candidates.idOf(row));
        rows = rows.length === PAGE_ROWS ? await candidates.after(rows.at(-1), PAGE_ROWS) : [];
      }
    }
    return ids;
  }
}

/** In a view with no primary key, a row is known by its ciphertext. */
function identifiable(metadata: EntityMetadata, { column }: ProtectedColumn): EntityMetadata {
  return metadata.primaryColumns.length > 0 ? metadata : viewOf(metadata, { primaryColumns: [column] });
}
