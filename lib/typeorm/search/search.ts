import type { QueryRunner } from 'typeorm';
import { FieldSearch, type RecordCodec } from '../../core/spi';
import type { ProtectedColumn } from '../model/protected-entity';
import { catalogOf } from '../query/catalog';
import type { ColumnUse, Comparison, Ordering } from '../query/column-uses';
import { EQUALITIES } from '../query/conditions';
import { tokenize } from '../query/syntax/tokenizer';
import type { Translator } from '../query/translator';
import { BorrowedRunner } from '../read/borrowed-runner';
import { type Builder, copyOf, dataSourceOf, internalsOf, type Row } from '../seam/internals';
import { draftOf, sending, someFragment, type SqlStatement, statementOf } from '../seam/statements';
import { withRunner } from '../transactions';
import { collationOf } from './collations';
import { EditedStatement } from './edited-statement';
import { Query } from './query';
import { parameterNamesIn } from './search-conditions';
import { searchedWrite } from './searched-write';
import { type Findings, RANK_RESULT, type SearchContext, StatementSearch } from './statement-search';

/** A parameter that no SQL names. TypeORM hands it on to every builder that it makes for one call. */
const FINDINGS = 'gdpr_findings';

type Proceed = (builder: Builder) => Promise<unknown>;

/**
 * The entry to this folder. Before a statement is sent, it decrypts the candidates of what the statement asks of
 * searchable columns, on the statement's own connection, and puts the answers in as lists of primary keys.
 */
export class Search {
  private readonly names: readonly string[];

  constructor(
    private readonly codec: RecordCodec,
    private readonly translator: Translator,
    fields: readonly ProtectedColumn[],
  ) {
    const names = fields.flatMap(({ column }) => [column.propertyName, column.databaseName]);
    this.names = [...new Set(names.map((name) => name.toLowerCase()))];
  }

  /** `undefined` if the statement needs no search. */
  run(builder: Builder, given: QueryRunner | undefined, proceed: Proceed): Promise<unknown> | undefined {
    const statement = this.statementToRead(builder);
    const uses = statement ? this.translator.usesIn(builder, statement.sql) : [];
    const onSearchable = uses.filter(isOnSearchable);

    if (!statement || onSearchable.length === 0) return undefined;
    const dataSource = dataSourceOf(builder);
    const root = new Query(tokenize(statement.sql, catalogOf(dataSource).dialect));
    const searched = onSearchable.filter((use) => !isForBlindIndex(use, root));
    if (searched.length === 0) return undefined;

    return withRunner(dataSource, given ?? internalsOf(builder).queryRunner, async (runner) => {
      if (searched.some(({ field }) => field.target.index)) await this.codec.tokens.load();
      const edited = new EditedStatement(statement);
      const comparisons = searched.filter((use) => use.kind === 'comparison');
      answerParameterTests(edited, uses, comparisons);
      const search = new StatementSearch(edited, root, this.contextOf(builder, runner));
      if (builder.expressionMap.queryType !== 'select')
        return proceed(await searchedWrite(builder, runner, search, comparisons));

      await search.decide(comparisons, {});
      for (const [at, use] of searched.entries()) if (use.kind === 'ordering') await search.rank(use, at);
      const result = await proceed(sending(builder, { sql: edited.textOf(), parameters: edited.parameters }));
      for (const row of root.isDistinct && Array.isArray(result) ? (result as Row[]) : [])
        for (const at of searched.keys()) Reflect.deleteProperty(row, RANK_RESULT + at);
      return result;
    });
  }

  /** A stand-in for the builder whose statements, such as a page and its count, search only once. */
  sharingFindings<T extends Builder>(builder: T): T {
    const { expressionMap } = builder;
    const parameters = { ...expressionMap.parameters, [FINDINGS]: new Map() };
    return copyOf(builder, { expressionMap: copyOf(expressionMap, { parameters }) });
  }

  /** Writing a statement once more takes time, so it is done only if a searchable column is named. */
  private statementToRead(builder: Builder): SqlStatement | undefined {
    const { expressionMap } = builder;
    const isSelect = expressionMap.queryType === 'select';
    const namesOne = (sql: string): boolean => this.names.some((name) => sql.toLowerCase().includes(name));
    try {
      if (expressionMap.queryType === 'insert') return undefined;
      if (
        !someFragment(builder, namesOne) &&
        !(isSelect && Object.keys(expressionMap.allOrderBys).some(namesOne))
      )
        return undefined;
      return isSelect ? statementOf(builder) : draftOf(builder);
    } catch {
      // TypeORM cannot write the statement, and says why when it tries in earnest.
      return undefined;
    }
  }

  private contextOf(builder: Builder, runner: QueryRunner): SearchContext {
    const { codec } = this;
    return {
      findings: builder.expressionMap.parameters[FINDINGS] as Findings | undefined,
      searchOf: async (field) =>
        new FieldSearch(
          codec,
          field,
          field.search as NonNullable<ProtectedColumn['search']>,
          await collationOf(field, runner),
        ),
      during: (work) => BorrowedRunner.behind(runner)?.releasedDuring(work) ?? work,
      blindTokensOf: ({ index }): ((text: string) => string) | undefined => {
        if (!index) return undefined;
        // These tokens are compared only with each other, so any one key will do.
        const [key] = codec.tokens.keysOf(index.scheme);
        return (text): string => index.scheme.tokenOf(text, key) as string;
      },
      run: async (sql, parameters) =>
        (await runner.query(...sending(builder, { sql, parameters }).getQueryAndParameters(), true))
          .records as Row[],
    };
  }
}

function isOnSearchable(use: ColumnUse): use is Comparison | Ordering {
  return (use.kind === 'comparison' || use.kind === 'ordering') && use.field.target.search !== undefined;
}

/** A blind index finds equal values with no decryption. It cannot find those that differ, since it takes an erased one for such. */
function isForBlindIndex(use: Comparison | Ordering, root: Query): boolean {
  const { index } = use.field.target;
  if (!index || use.kind === 'ordering' || !EQUALITIES.includes(use.operator)) return false;
  if (use.fold && !index.scheme.ignoresCase) return false;
  return use.operator === 'same' || root.around(use).helpfulOutcomeOf(use) === !use.isNegated;
}

/** An optional condition has `:term IS NULL` beside its comparison, which would send the term to the database. */
function answerParameterTests(
  edited: EditedStatement,
  uses: readonly ColumnUse[],
  comparisons: readonly Comparison[],
): void {
  const names = comparisons.flatMap(({ operands }) => operands.flatMap(parameterNamesIn));
  for (const use of uses) {
    if (use.kind !== 'parameter-test' || !names.includes(use.name)) continue;
    edited.replace(
      use,
      (edited.original.parameters[use.name] == null) === use.isNegated ? '(1 = 0)' : '(1 = 1)',
    );
  }
}
