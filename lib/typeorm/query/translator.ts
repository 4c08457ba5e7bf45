import { LRUCache } from 'lru-cache';
import type { DataSource, EntityMetadata } from 'typeorm';
import { hasPersonalData } from '../model/personal-columns';
import type { PersonalColumns } from '../model/protected-entity';
import { withoutWithheld } from '../restriction/withheld';
import { type Builder, type Row, someAlias } from '../seam/internals';
import { draftOf, type SqlStatement } from '../seam/statements';
import { type Catalog, catalogOf } from './catalog';
import type { ColumnUse, Comparison, Misuse } from './column-uses';
import {
  refusalOf,
  sqlForComparison,
  sqlForDistinctCount,
  sqlForOrdering,
  valuesLookedUp,
} from './conditions';
import { isPersonal } from './scope';
import type { Tables } from './source-reader';
import { readStatement } from './statement-reader';
import type { Operand } from './syntax/predicates';
import type { Span } from './syntax/tokenizer';
import { type TokenMaker, Translation } from './translation';

const REMEMBERED_CHARACTERS = 2_000_000;
const LONGEST_REMEMBERED = 50_000;

/**
 * The entry to this folder. It takes each statement once TypeORM has written all of it, so that it makes no difference
 * which method of which builder a piece came from. The readers find what it does with personal columns, and
 * `conditions.ts` gives other SQL for each such use, or refuses it.
 */
export class Translator {
  private readonly catalog: Catalog;
  private readonly known = new LRUCache<string, readonly ColumnUse[]>({
    maxSize: REMEMBERED_CHARACTERS,
    maxEntrySize: LONGEST_REMEMBERED,
    sizeCalculation: (_uses, sql): number => sql.length + 1,
  });

  constructor(
    private readonly dataSource: DataSource,
    private readonly personal: PersonalColumns,
    private readonly tokens: TokenMaker,
  ) {
    this.catalog = catalogOf(dataSource);
  }

  translate(builder: Builder, statement: SqlStatement): SqlStatement {
    const uses = this.usesIn(builder, statement.sql);
    if (uses.length === 0) return statement;
    return rewrite(
      statement,
      uses,
      this.translationOf({ ...statement.parameters }, this.tokens, this.personal),
    );
  }

  /** Whether the builder's statement will need the secret of an index. */
  needsTokens(builder: Builder): boolean {
    try {
      return this.usesIn(builder, draftOf(builder).sql).some(
        (use) => (use.kind === 'comparison' || use.kind === 'distinct-count') && use.field.target.index,
      );
    } catch {
      // TypeORM cannot write the statement, and says why when it tries in earnest.
      return false;
    }
  }

  /** The values that the builder's statement looks up in blind indexes, by the label of their column. */
  soughtBy(builder: Builder): Map<string, (string | Uint8Array)[]> {
    const sought = new Map<string, (string | Uint8Array)[]>();
    try {
      const { sql, parameters } = draftOf(builder);
      const uses = this.usesIn(builder, sql);
      const translation = this.translationOf(parameters, this.tokens, this.personal);
      const isSearched = (use: ColumnUse): boolean =>
        (use.kind === 'comparison' || use.kind === 'ordering') && use.field.target.search !== undefined;
      rewrite(
        { sql, parameters },
        uses.filter((use) => !isSearched(use)),
        translation,
      );
      for (const use of uses) {
        if (use.kind !== 'comparison') continue;
        const { label } = use.field.target;
        const values = valuesLookedUp(use, translation).filter((value) => value !== null);
        if (values.length > 0) sought.set(label, [...(sought.get(label) ?? []), ...values]);
      }
    } catch {
      // The statement is refused, with the reason, when it is translated in earnest.
      sought.clear();
    }
    return sought;
  }

  /** A condition for the rows whose value one of the comparisons looks for, with their table under this alias. */
  rowsFoundBy(comparisons: readonly Comparison[], qualifier: string, parameters: Row): SqlStatement {
    const translation = this.translationOf({ ...parameters }, this.tokens, this.personal);
    const conditions = comparisons.map((comparison) => {
      const { origin } = comparison.field;
      const field = {
        ...comparison.field,
        origin: origin && { ...origin, table: { ...origin.table, qualifier } },
      };
      return sqlForComparison({ ...comparison, field, isNegated: false, clause: 'WHERE' }, translation);
    });
    return { sql: conditions.join(' OR '), parameters: translation.parameters };
  }

  /** Why the builder's results could not be loaded as clear values, whatever strings its parameters are given. */
  problemWith(builder: Builder): { label: string; text: string } | undefined {
    const sql = builder.getQuery();
    const { uses, results } = readStatement(sql, this.catalog.dialect, {
      columnsOf: (metadata) => this.personal.columnsOf(metadata),
      entityAt: (path, alias) => ownEntityAt(builder, path, alias) ?? this.catalog.entitiesAt(path).at(0),
    });
    const selected = results.find(isPersonal);
    let problem = selected && {
      label: selected.target.label,
      text: 'is encrypted, so SQL would give its ciphertext. Load it as a column.',
    };
    const refusal = (label: string, text: string): Error => ((problem = { label, text }), new Error(text));
    const parameters = new Proxy({}, { has: (): boolean => true, get: (): string => '' });
    try {
      rewrite(
        { sql, parameters },
        uses.filter((use) => use.kind !== 'ordering' || !use.field.target.search),
        this.translationOf(parameters, { toFind: () => [''], isRotating: false }, { refusal }),
      );
    } catch (error) {
      if (!problem) throw error;
    }
    return problem;
  }

  usesIn(builder: Builder, sql: string): readonly ColumnUse[] {
    if (!someAlias(builder, hasPersonalData) && !this.catalog.isMentionedIn(sql)) return [];
    const known = this.known.get(sql);
    if (known) return known;
    let mayRemember = true;
    const tables: Tables = {
      columnsOf: (metadata) => this.personal.columnsOf(metadata),
      entityAt: (path, alias) => {
        const candidates = this.catalog.entitiesAt(path);
        const own = ownEntityAt(builder, path, alias);
        // The same text then means something else from another builder.
        if (candidates.length > 1 || (own && rootOf(own) !== candidates[0])) mayRemember = false;
        return own ? rootOf(own) : candidates.at(0);
      },
    };
    const { uses } = readStatement(sql, this.catalog.dialect, tables);
    if (mayRemember && !uses.some(mayHoldValue)) this.known.set(sql, uses);
    return uses;
  }

  private translationOf(
    parameters: Row,
    tokens: TokenMaker,
    personal: Pick<PersonalColumns, 'refusal'>,
  ): Translation {
    const escape = (name: string): string => this.dataSource.driver.escape(name);
    return new Translation(this.catalog.dialect, parameters, tokens, escape, personal);
  }
}

function rewrite(
  { sql, parameters }: SqlStatement,
  uses: readonly ColumnUse[],
  translation: Translation,
): SqlStatement {
  const misuse = uses.find((use): use is Misuse => use.kind === 'misuse');
  // TypeORM's paging puts what it sorts by under DISTINCT, and the order is then the cause to name.
  if (misuse && !(misuse.as === 'distinct' && uses.some(({ kind }) => kind === 'ordering')))
    throw refusalOf(misuse, translation);
  const edits: [Span, string][] = [];
  for (const use of uses) {
    if (use.kind === 'comparison')
      edits.push([use, withoutWithheld(sqlForComparison(use, translation), use, translation)]);
    if (use.kind === 'ordering') edits.push([use, sqlForOrdering(use, translation)]);
    if (use.kind === 'distinct-count') edits.push([use, sqlForDistinctCount(use, translation)]);
  }
  if (misuse) throw refusalOf(misuse, translation);
  // Such a test would send the value that the comparison has kept from the database.
  for (const use of uses) {
    if (use.kind === 'parameter-test' && translation.used.has(use.name))
      edits.push([use, (parameters[use.name] == null) !== use.isNegated ? '(1 = 1)' : '(0 = 1)']);
  }
  let [result, done] = ['', 0];
  for (const [{ start, end }, text] of edits.sort(([a], [b]) => a.start - b.start)) {
    result += sql.slice(done, start) + text;
    done = end;
  }
  return { sql: result + sql.slice(done), parameters: translation.parameters };
}

/** The entity that the builder itself has for a table. */
function ownEntityAt(
  { expressionMap }: Builder,
  path: readonly string[],
  alias: string,
): EntityMetadata | undefined {
  const tablePath = path.join('.');
  const aliases = expressionMap.aliases.filter(
    (own) => own.hasMetadata && (own.tablePath ?? own.metadata.tablePath) === tablePath,
  );
  const isUnaliased = alias === path.at(-1);
  return aliases.find(({ name }) => name === alias || isUnaliased)?.metadata;
}

/** With single-table inheritance, the root has the columns of all. */
function rootOf(metadata: EntityMetadata): EntityMetadata {
  return metadata.tableType === 'entity-child' ? rootOf(metadata.parentEntityMetadata) : metadata;
}

/** A string in the text of a condition may be a personal value, which must not stay in memory. */
function mayHoldValue(use: ColumnUse): boolean {
  return use.kind === 'misuse' || (use.kind === 'comparison' && use.operands.some(hasLiteral));
}

function hasLiteral(operand: Operand): boolean {
  if (operand.kind === 'fold') return hasLiteral(operand.of);
  return operand.kind === 'concatenation' ? operand.parts.some(hasLiteral) : operand.kind === 'literal';
}
