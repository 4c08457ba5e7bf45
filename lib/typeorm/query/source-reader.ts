import type { EntityMetadata } from 'typeorm';
import type { PersonalColumn } from '../model/protected-entity';
import { ExpressionReader, type Reading } from './expression-reader';
import { type Field, fieldNamed, isPersonal, type Scope, type Source } from './scope';
import type { Group, Name, Token } from './syntax/tokenizer';
import {
  bracketStepOf,
  isGroup,
  isName,
  isStatement,
  lastPartOf,
  type Tokens,
  wordOf,
} from './syntax/tokens';

/** Says which entity a table is, and which of its columns hold ciphertext. */
export interface Tables {
  entityAt(path: readonly string[], alias: string): EntityMetadata | undefined;
  columnsOf(metadata: EntityMetadata): readonly PersonalColumn[];
}

const JOINING = new Set([
  ',',
  'JOIN',
  'STRAIGHT_JOIN',
  'INNER',
  'LEFT',
  'RIGHT',
  'FULL',
  'OUTER',
  'CROSS',
  'NATURAL',
]);
const BEFORE_TABLE = new Set(['LATERAL', 'ONLY', 'IGNORE', 'INTO']);
const NOT_AN_ALIAS = new Set([
  'ON',
  'USING',
  'USE',
  'FORCE',
  'IGNORE',
  'INDEXED',
  'NOT',
  'WITH',
  'TABLESAMPLE',
]);

/** Reads the tables, subqueries and joins of a FROM clause, or the table of a write, into a scope. */
export class SourceReader {
  constructor(
    private readonly reading: Reading,
    private readonly sql: string,
    private readonly tables: Tables,
  ) {}

  read(tokens: Tokens, scope: Scope): void {
    const conditions: Tokens[] = [];
    this.readJoins(tokens, scope, conditions);
    for (const condition of conditions) new ExpressionReader(this.reading, scope, 'ON').read(condition);
  }

  fieldsOf(metadata: EntityMetadata, qualifier: string): Field[] {
    const table = { metadata, qualifier };
    const targets = this.tables.columnsOf(metadata);
    return metadata.columns
      .filter(({ isVirtualProperty }) => !isVirtualProperty)
      .map((column) => ({
        name: column.databaseName,
        origin: { table, column },
        target: targets.find((target) => target.column.databaseName === column.databaseName),
      }));
  }

  private readJoins(tokens: Tokens, scope: Scope, conditions: Tokens[]): void {
    let isNatural = false;
    let depth = 0;
    let item: Token[] = [];
    const finish = (): void => {
      if (item.length === 0) return;
      this.readItem(item, scope, conditions);
      if (isNatural) this.refuseSharedColumns(scope);
      [item, isNatural] = [[], false];
    };
    for (const [at, token] of tokens.entries()) {
      const word = wordOf(token);
      const isFunction = (word === 'LEFT' || word === 'RIGHT') && isGroup(tokens[at + 1]);
      depth += bracketStepOf(token);
      if (JOINING.has(word) && !isFunction && depth === 0) finish();
      else if (item.length > 0 || !BEFORE_TABLE.has(word)) item.push(token);
      isNatural ||= word === 'NATURAL';
    }
    finish();
  }

  private readItem(item: Tokens, scope: Scope, conditions: Tokens[]): void {
    const [first] = item;
    const isCall = isName(first) && isGroup(item[1]);
    let at = isCall ? 2 : 1;
    if (wordOf(item[at]) === 'AS') at++;
    const alias = isName(item[at]) && !NOT_AN_ALIAS.has(wordOf(item[at])) ? (item[at++] as Name) : undefined;
    const names = isGroup(item[at]) ? (item[at] as Group) : undefined;
    const add = (fields: readonly Field[] | undefined, name = ''): void =>
      void scope.sources.push({ alias: alias ? lastPartOf(alias) : name, fields });

    if (isGroup(first) && isStatement(first.tokens))
      add(renamed(this.reading.subquery(first.tokens, scope), names));
    else if (isGroup(first)) {
      const count = scope.sources.length;
      this.readJoins(first.tokens, scope, conditions);
      if (alias) add(scope.sources.splice(count).flatMap(({ fields = [] }) => fields.map(derived)));
    } else if (isName(first) && !isCall) {
      const { fields } = this.tableOf(first, alias ?? first, scope);
      // The order of a table's columns is not known, so neither is which of them gets which name.
      if (names) new ExpressionReader(this.reading, scope, 'FROM').refuse(fields ?? [], 'row');
      add(fields, lastPartOf(first));
    } else {
      conditions.push(item.slice(0, 2));
      add(undefined);
    }
    const condition = item.findIndex((token) => ['ON', 'USING'].includes(wordOf(token)));
    if (condition >= 0) conditions.push(item.slice(condition + 1));
  }

  private tableOf(table: Name, alias: Name, scope: Scope): Pick<Source, 'fields'> {
    const definition = table.parts.length === 1 ? scope.definitionOf(table.parts[0]) : undefined;
    if (definition) return { fields: definition.fields && separate(definition.fields) };
    const metadata = this.tables.entityAt(table.parts, lastPartOf(alias));
    return { fields: metadata && this.fieldsOf(metadata, this.sql.slice(alias.start, alias.end)) };
  }

  /** A natural join compares the columns that both sides have. */
  private refuseSharedColumns(scope: Scope): void {
    const mayShare = (source: Source, { name = '' }: Field): boolean =>
      scope.sources.some((other) => other !== source && (!other.fields || fieldNamed(other.fields, name)));
    const shared = scope.sources.flatMap((source) =>
      (source.fields ?? []).filter((field) => isPersonal(field) && mayShare(source, field)),
    );
    new ExpressionReader(this.reading, scope, 'FROM').refuse(shared, 'operand');
  }
}

export function derived(field: Field): Field {
  return { ...field, isDerived: true };
}

/** The results of a subquery, under the names that a list after its alias gives them. */
export function renamed(fields: readonly Field[], list: Group | undefined): Field[] {
  const names = list?.tokens.filter(isName).map(lastPartOf) ?? [];
  return [
    ...fields.map((field, at) => ({ ...field, name: names[at] ?? field.name })),
    ...names.slice(fields.length).map((name) => ({ name })),
  ];
}

/** Each mention of a common table expression has rows of its own, which the key of another does not tell apart. */
function separate(fields: readonly Field[]): Field[] {
  const copies = new Map(
    fields.flatMap(({ origin }) => (origin ? [[origin.table, { ...origin.table }]] : [])),
  );
  return fields.map(({ origin, ...field }) => ({
    ...field,
    origin: origin && { ...origin, table: copies.get(origin.table) ?? origin.table },
  }));
}
