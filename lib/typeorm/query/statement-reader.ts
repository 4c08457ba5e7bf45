import type { EntityMetadata } from 'typeorm';
import type { ColumnUse } from './column-uses';
import { ExpressionReader, type Reading } from './expression-reader';
import { type Field, fieldNamed, isPersonal, Scope } from './scope';
import { SelectReader } from './select-reader';
import { derived, renamed, SourceReader, type Tables } from './source-reader';
import { type Clause, clausesOf } from './syntax/clauses';
import { type Dialect, type Group, type Token, tokenize } from './syntax/tokenizer';
import {
  isGroup,
  isName,
  isStatement,
  lastPartOf,
  SET_OPERATORS,
  splitAt,
  type Tokens,
  wordOf,
} from './syntax/tokens';

export interface Statement {
  readonly uses: readonly ColumnUse[];
  readonly results: readonly Field[];
}

/** Follows each personal column through a whole statement, as TypeORM has written it, and notes how it is used. */
export function readStatement(sql: string, dialect: Dialect, tables: Tables): Statement {
  const reader = new StatementReader(sql, dialect, tables);
  const results = splitAt(tokenize(sql, dialect), ';').flatMap((tokens) =>
    reader.read(tokens, undefined, true),
  );
  return { uses: reader.uses, results };
}

/** The same for an expression on the columns of one table, such as that of a check. */
export function readExpression(
  sql: string,
  dialect: Dialect,
  tables: Tables,
  metadata: EntityMetadata,
): readonly ColumnUse[] {
  const reader = new StatementReader(sql, dialect, tables);
  const scope = new Scope();
  scope.sources.push({
    alias: metadata.tableName,
    fields: reader.sources.fieldsOf(metadata, metadata.tableName),
  });
  new ExpressionReader(reader, scope, '').read(tokenize(sql, dialect));
  return reader.uses;
}

class StatementReader implements Reading {
  readonly uses: ColumnUse[] = [];
  readonly sources: SourceReader;

  constructor(
    sql: string,
    readonly dialect: Dialect,
    tables: Tables,
  ) {
    this.sources = new SourceReader(this, sql, tables);
  }

  subquery(tokens: Tokens, scope: Scope): readonly Field[] {
    return this.read(tokens, scope, false).map(derived);
  }

  /** `onFirstBranch` hears of the results before a UNION, which are all that a recursive query needs to name itself. */
  read(
    all: Tokens,
    outer: Scope | undefined,
    isOutermost: boolean,
    onFirstBranch?: (results: readonly Field[]) => void,
  ): readonly Field[] {
    const scope = new Scope(outer);
    const tokens = wordOf(all[0]) === 'WITH' ? this.readDefinitions(all, scope) : all;
    const branches: Token[][] = [[]];
    let comparesRows = false;
    for (let at = 0; at < tokens.length; at++) {
      const word = wordOf(tokens[at]);
      if (!SET_OPERATORS.has(word)) branches[branches.length - 1].push(tokens[at]);
      else {
        const modifier = wordOf(tokens[at + 1]);
        comparesRows ||= word !== 'UNION' || modifier !== 'ALL';
        if (modifier === 'ALL' || modifier === 'DISTINCT') at++;
        branches.push([]);
      }
    }
    const results = this.readBranch(branches[0], new Scope(scope), isOutermost);
    if (branches.length === 1) return results;
    onFirstBranch?.(results);
    const expressions = new ExpressionReader(this, scope, '');
    let merged = results;
    for (const branch of branches.slice(1)) {
      const others = this.readBranch(branch, new Scope(scope), false, results);
      if (comparesRows) expressions.refuse([...results, ...others], 'set');
      // A column that holds ciphertext in any branch does so in the whole.
      merged = [...merged, ...others.slice(merged.length)].map(({ name, target }, at) => ({
        name,
        target: target ?? others.at(at)?.target,
        isDerived: true,
      }));
    }
    return merged;
  }

  /** Gives what follows the common table expressions. */
  private readDefinitions(tokens: Tokens, scope: Scope): Tokens {
    let at = wordOf(tokens[1]) === 'RECURSIVE' ? 1 : 0;
    do {
      const name = tokens[++at];
      const names = isGroup(tokens[at + 1]) ? (tokens[++at] as Group) : undefined;
      while (at < tokens.length && !isGroup(tokens[++at]));
      const body = tokens.at(at++);
      if (!isName(name) || !isGroup(body)) break;
      const define = (fields: readonly Field[]): void =>
        void scope.definitions.unshift({
          alias: lastPartOf(name),
          fields: renamed(fields.map(derived), names),
        });
      define(this.read(body.tokens, scope, false, define));
    } while (wordOf(tokens[at]) === ',');
    return tokens.slice(at);
  }

  /** The ORDER BY of a UNION comes with its last branch, and names the results of the first. */
  private readBranch(
    tokens: Tokens,
    scope: Scope,
    isOutermost: boolean,
    first: readonly Field[] = [],
  ): readonly Field[] {
    const clauses = clausesOf(tokens);
    if (clauses.at(0)?.keyword === 'INSERT') return this.readInsert(clauses, scope, isOutermost);
    return this.readClauses(clauses, scope, isOutermost, first);
  }

  private readClauses(
    clauses: readonly Clause[],
    scope: Scope,
    isOutermost: boolean,
    first: readonly Field[] = [],
  ): readonly Field[] {
    const select = new SelectReader(this, scope);
    const isDelete = clauses.at(0)?.keyword === 'DELETE';
    for (const { keyword, tokens } of clauses) {
      if (!['FROM', 'UPDATE', 'TABLE'].includes(keyword)) continue;
      for (const part of isDelete ? splitAt(tokens, 'USING') : [tokens]) this.sources.read(part, scope);
    }
    for (const clause of clauses) {
      const { keyword, tokens } = clause;
      const [head] = tokens;
      if (keyword === 'SELECT' || keyword === 'RETURNING') select.readResults(clause);
      else if (keyword === 'TABLE') scope.results = scope.sources.flatMap(({ fields = [] }) => fields);
      else if (keyword === '' && isGroup(head) && isStatement(head.tokens))
        scope.results = this.subquery(head.tokens, scope);
      else if (keyword === 'GROUP BY') select.readGrouping(tokens);
      else if (keyword === 'ORDER BY') {
        const own = scope.results;
        scope.results = [
          ...own,
          ...first,
          ...own.map((field, at) => ({ ...field, name: first.at(at)?.name })),
        ];
        select.readOrdering(tokens);
        scope.results = own;
      } else if (keyword === 'SET' || keyword === 'ON DUPLICATE KEY UPDATE')
        this.readAssignments(tokens, scope, isOutermost);
      else if (!/^(FROM|UPDATE|FOR .*)$/.test(keyword))
        new ExpressionReader(this, scope, keyword).read(tokens);
    }
    return scope.results;
  }

  private readInsert(
    [{ tokens: into }, ...clauses]: readonly Clause[],
    scope: Scope,
    isOutermost: boolean,
  ): readonly Field[] {
    const groups = into.filter(isGroup);
    const end = clauses.findIndex(({ keyword }) => /^(ON |RETURNING)/.test(keyword));
    const [rows, rest] = end < 0 ? [clauses, []] : [clauses.slice(0, end), clauses.slice(end)];
    const subquery = groups.find(({ tokens }) => isStatement(tokens));
    const copied = subquery
      ? this.subquery(subquery.tokens, scope)
      : this.readClauses(rows, new Scope(scope), false);
    const expressions = new ExpressionReader(this, scope, 'INSERT');
    expressions.refuse(copied, 'copy');

    this.sources.read(
      into.filter((token) => !isGroup(token)),
      scope,
    );
    const fields = scope.sources.at(0)?.fields ?? [];
    if (!isOutermost) {
      const names = groups[0] === subquery ? undefined : groups[0].tokens.filter(isName);
      const tuples = rows.find(({ keyword }) => keyword === 'VALUES')?.tokens.filter(isGroup);
      const isFilled = (_field: unknown, at: number): boolean =>
        !names || !tuples?.every(({ tokens }) => isEmptyValue(splitAt(tokens, ',')[at] ?? []));
      expressions.refuse(
        (names?.map((name) => fieldNamed(fields, lastPartOf(name))) ?? fields).filter(isFilled),
        'nested-write',
      );
    }
    const metadata = fields.at(0)?.origin?.table.metadata;
    if (metadata)
      scope.sources.push({
        alias: 'EXCLUDED',
        fields: this.sources.fieldsOf(metadata, 'EXCLUDED'),
        needsQualifier: true,
      });
    // The columns of a conflict target are moved to their indexes before the statement is written.
    return this.readClauses(
      rest.filter(({ keyword }) => keyword !== 'ON CONFLICT'),
      scope,
      isOutermost,
    );
  }

  private readAssignments(tokens: Tokens, scope: Scope, isOutermost: boolean): void {
    const expressions = new ExpressionReader(this, scope, 'SET');
    for (const [left, , ...value] of splitAt(tokens, ',')) {
      const names = (isGroup(left) ? left.tokens : [left]).filter(isName);
      const assigned = names.map((name) => fieldNamed(scope.sources.at(0)?.fields, lastPartOf(name)));
      // What the outermost write puts in a personal column was made by this library, or has been refused by now.
      if (!assigned.some(isPersonal)) expressions.refuse([expressions.readValue(value)], 'copy');
      else if (!isOutermost) expressions.refuse(assigned, 'nested-write');
    }
  }
}

function isEmptyValue(tokens: Tokens): boolean {
  return tokens.length === 1 && ['DEFAULT', 'NULL'].includes(wordOf(tokens[0]));
}
