import type { Span } from '../query/syntax/tokenizer';
import type { Row } from '../seam/internals';
import type { SqlStatement } from '../seam/statements';

const PLACEHOLDER = /:(gdpr_search_\d+)\b/g;

/** SQL that a search has written. It travels as a parameter, so that the translator neither reads nor refuses it. */
class SearchSql {
  constructor(readonly sql: string) {}
}

/** Puts the SQL of a search in its places. It is the last step before the driver. */
export function withSearchSql(statement: SqlStatement): SqlStatement {
  const { sql, parameters } = statement;
  if (!sql.includes(':gdpr_search_')) return statement;
  const expand = (text: string): string =>
    text.replace(PLACEHOLDER, (whole, name: string) => {
      const value = parameters[name];
      return value instanceof SearchSql ? expand(value.sql) : whole;
    });
  return { sql: expand(sql), parameters };
}

/** A statement in which a search replaces one stretch after another. Spans are always those of the original. */
export class EditedStatement {
  /** The parameters that the search has added. */
  readonly added: Row = {};
  private readonly edits = new Map<number, Span & { text: string }>();

  constructor(readonly original: SqlStatement) {}

  get parameters(): Row {
    return { ...this.original.parameters, ...this.added };
  }

  readonly bind = (value: unknown): string => {
    const name = `gdpr_search_${Object.keys(this.added).length}`;
    this.added[name] = value;
    return `:${name}`;
  };

  /** A placeholder for the SQL. */
  sealed(sql: string): string {
    return this.bind(new SearchSql(sql));
  }

  replace({ start, end }: Span, sql: string): void {
    this.edits.set(start, { start, end, text: ` ${this.sealed(sql)} ` });
  }

  insertAt(at: number, sql: string): void {
    this.edits.set(at, { start: at, end: at, text: (this.edits.get(at)?.text ?? '') + sql });
  }

  textOf({ start, end }: Span = { start: 0, end: this.original.sql.length }): string {
    const { sql } = this.original;
    let [text, at] = ['', start];
    for (const edit of [...this.edits.values()].sort((a, b) => a.start - b.start)) {
      if (edit.start < start || edit.end > end) continue;
      text += sql.slice(at, edit.start) + edit.text;
      at = edit.end;
    }
    return text + sql.slice(at, end);
  }
}
