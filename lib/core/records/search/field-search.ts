import { mapPaced, Pacer } from '../../../support/pacer';
import type { PersonalValue } from '../../codec/personal-value';
import { ConfigurationException, ErrorCode } from '../../exceptions';
import type { RecordCodec } from '../record-codec';
import type { RecordField, Row } from '../record-store';
import { subjectIdsIn, subjectsOf } from '../staged-cell';
import { type Collation, Collations, type Ordering } from './collation';
import { collationAfter, type Fold, type Matcher, matcherOf, type SearchCondition } from './condition';
import { type Lead, Ranking, type Ranks } from './ranking';
import type { SearchDeclaration } from './searchable';
import { BEYOND_LATIN, type Fragment, isBasicLatin, isSearchScheme } from './tokens';

/** Most searches that an index or another condition narrows end with this first, unordered read. */
const FIRST_READ = 500;
const PAGE_ROWS = 2500;
/** A longer list of values is left to the scan. */
const MOST_ALTERNATIVES = 100;

/** The records that the database could not rule out, each once, with the field and its subjects under their names. */
export interface Candidates<Id> {
  /** Any of them, in no order. */
  some(limit: number): Promise<Row[]>;
  /** How many there are. It stops counting at the limit. */
  count(limit: number): Promise<number>;
  /** The next ones in the order of their keys. */
  after(last: Row | undefined, limit: number): Promise<Row[]>;
  idOf(row: Row): Id;
  /** Sees each decryption, which may wait for keys, so that a connection can go back to its pool meanwhile. */
  during?<T>(work: Promise<T>): Promise<T>;
}

/** A condition, and which of its outcomes the query needs. An erased value is in neither list. */
export interface Question {
  readonly condition: SearchCondition;
  readonly needs: { readonly passing: boolean; readonly failing: boolean };
}

/** Searches and sorts by one field, for one query: it decrypts the candidates page by page, and keeps only their ids. */
export class FieldSearch {
  private readonly chosenOrder?: Ordering;

  constructor(
    private readonly codec: RecordCodec,
    private readonly field: RecordField,
    private readonly options: SearchDeclaration,
    readonly collation: Collation,
  ) {
    this.chosenOrder = options.collation === undefined ? undefined : Collations.orderOf(options.collation);
  }

  /** An indexed record that meets the condition has all tokens of one of these lists. `undefined` if any record may. */
  async tokensFor(condition: SearchCondition): Promise<number[][] | undefined> {
    const scheme = this.field.indexes.map((index) => index.scheme).find(isSearchScheme);
    const { tokensHoldFor } = this.collation;
    const { alternatives } = this.matcherOf(condition);
    if (
      !scheme ||
      condition.identify ||
      tokensHoldFor === 'nothing' ||
      alternatives.length > MOST_ALTERNATIVES
    )
      return undefined;
    await this.codec.tokens.load();
    const sought = alternatives.map((fragments) =>
      tokensHoldFor === 'all' ? fragments : fragments.flatMap(basicLatinPartsOf),
    );
    const lists = this.codec.tokens
      .keysOf(scheme)
      .flatMap((key) => sought.map((fragments) => scheme.tokensFor(fragments, key)));
    if (lists.some((tokens) => tokens.length === 0)) return undefined;
    return tokensHoldFor === 'all' ? lists : [...lists, [BEYOND_LATIN]];
  }

  async decide<Id>(
    candidates: Candidates<Id>,
    questions: readonly Question[],
  ): Promise<{ passing: Id[]; failing: Id[] }[]> {
    const matchers = questions.map(({ condition }) => this.matcherOf(condition));
    const answers = questions.map(() => ({ passing: [] as Id[], failing: [] as Id[] }));
    await this.visit(candidates, (row, value) => {
      for (let at = 0; value !== null && at < matchers.length; at++) {
        const outcome = matchers[at].test(value);
        const list = outcome ? 'passing' : 'failing';
        if (outcome !== null && questions[at].needs[list]) answers[at][list].push(candidates.idOf(row));
      }
    });
    return answers;
  }

  /** Erased values get no rank, and sort as NULL. */
  async rank<Id>(
    candidates: Candidates<Id>,
    fold: Fold | undefined,
    lead?: Lead,
  ): Promise<Ranks<Id> & { erased: Id[] }> {
    const collation = collationAfter(fold, this.collation);
    const ranking = new Ranking<Id>(this.chosenOrder ?? collation.order, lead);
    const erased: Id[] = [];
    await this.visit(
      candidates,
      (row, value) => {
        if (value === null) erased.push(candidates.idOf(row));
        else ranking.add(candidates.idOf(row), fold ? collation[fold](value) : value);
      },
      () => ranking.shrink(),
    );
    return { ...(await ranking.finish()), erased };
  }

  private matcherOf(condition: SearchCondition): Matcher {
    return matcherOf(condition, this.collation, this.chosenOrder, this.field.label);
  }

  private async visit(
    candidates: Candidates<unknown>,
    see: (row: Row, value: string | null) => void,
    afterPage?: () => Promise<void>,
  ): Promise<void> {
    const pacer = new Pacer();
    for await (const rows of this.pagesOf(candidates)) {
      const decryption = this.decrypt(rows);
      const values = await (candidates.during?.(decryption) ?? decryption);
      for (let at = 0; at < rows.length; at++) {
        const value = values[at].isReplaced ? null : (values[at].value as string);
        see(rows[at], value);
        if (pacer.isDue(1 + ((value?.length ?? 0) >> 4))) await pacer.pause();
      }
      await afterPage?.();
    }
  }

  /** A searchable field is one string, so there is nothing to walk and no row to copy. */
  private async decrypt(rows: readonly Row[]): Promise<PersonalValue[]> {
    const { codec, field } = this;
    const walk = codec.newWalk('decrypt');
    const values = await mapPaced(rows, (row) =>
      walk.addValue(
        field.plan.rules[0],
        subjectsOf(codec.schema, field, subjectIdsIn(row, field)),
        row[field.name],
        false,
      ),
    );
    if (field.rollout) for (const value of values) value.rollout = field.rollout;
    await walk.finish();
    if (values.length > 0) await codec.fieldCodec.decrypt(walk.values);
    return values;
  }

  /** The database counts first, so that too many candidates cost no key and no decryption. */
  private async *pagesOf(candidates: Candidates<unknown>): AsyncGenerator<Row[]> {
    const { maxRows } = this.options;
    const first = await candidates.some(Math.min(FIRST_READ, maxRows) + 1);
    if (first.length > maxRows) throw this.tooMany();
    if (first.length <= FIRST_READ) {
      yield first;
      return;
    }
    if ((await candidates.count(maxRows + 1)) > maxRows) throw this.tooMany();
    let next: Promise<Row[]> | undefined = candidates.after(undefined, PAGE_ROWS);
    for (let total = 0; next;) {
      const rows: Row[] = await next;
      if ((total += rows.length) > maxRows) throw this.tooMany();
      // The database reads the next page while this one is decrypted.
      next = rows.length === PAGE_ROWS ? candidates.after(rows.at(-1), PAGE_ROWS) : undefined;
      const settled = next?.catch(() => undefined);
      try {
        yield rows;
      } finally {
        // A search that fails must leave no statement running on the caller's connection.
        await settled;
      }
    }
  }

  private tooMany(): Error {
    const { maxRows, index } = this.options;
    const byIndex = index
      ? 'search for at least three characters in a row, run the backfill if rows have no tokens yet'
      : "give @Searchable an index ('prefix' or 'substring') if this is a search";
    return new ConfigurationException(
      ErrorCode.RefusedQuery,
      `${this.field.label} would have to be decrypted in more than ${maxRows} rows for this query. ` +
        `Narrow it with another condition, ${byIndex}, or raise maxRows.`,
    );
  }
}

function basicLatinPartsOf({ text, isAtStart }: Fragment): Fragment[] {
  const parts = [''];
  for (const character of text) {
    if (isBasicLatin(character)) parts[parts.length - 1] += character;
    else parts.push('');
  }
  return parts.map((part, at) => ({ text: part, isAtStart: isAtStart && at === 0 }));
}
