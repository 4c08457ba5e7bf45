/** How a database spells strings, names and comments. Any other database is read as PostgreSQL is. */
export type Dialect = 'postgres' | 'mysql' | 'sqlite' | 'mssql';

export interface Span {
  readonly start: number;
  readonly end: number;
}

/** A keyword, or a name with its qualifiers. The last part of `alias.*` is `*`. */
export interface Name extends Span {
  readonly kind: 'name';
  readonly parts: readonly string[];
  /** In upper case, if it is one word without quotes, and so may be a keyword. */
  readonly word?: string;
}

/** TypeORM's `:name`, or `:...name` for a list. */
export interface Parameter extends Span {
  readonly kind: 'parameter';
  readonly name: string;
  readonly isList: boolean;
}

/** Its value is `undefined` if it depends on the server's settings, as a backslash in MySQL does. */
export interface Text extends Span {
  readonly kind: 'text';
  readonly value: string | undefined;
}

/** An operator, a punctuation mark or a number. */
export interface Mark extends Span {
  readonly kind: 'mark';
  readonly word: string;
}

/** What stands between a pair of parentheses. */
export interface Group extends Span {
  readonly kind: 'group';
  readonly tokens: readonly Token[];
}

export type Token = Name | Parameter | Text | Mark | Group;

const SPACE = /\s+/y;
const WORD = /[A-Za-z_\u0080-\uffff][\w$\u0080-\uffff]*/y;
const NUMBER = /\d+(\.\d*)?(e[+-]?\d+)?/iy;
const PARAMETER = /:(\.\.\.)?[\w.]+/y;
const OPERATOR = /<=>|->>?|::|\|\||[<>=!]=|<>|[^]/y;
const DOLLAR_QUOTE = /\$([A-Za-z_]\w*)?\$/y;
const MYSQL_COMMENT = /#|--(?=\s|$)/y;
const MYSQL_CODE_COMMENT = /\/\*M?!\d*/y;
/** A row of an insert that has nothing to look at. */
const ROW_OF_PARAMETERS = /\s*\((?:(?::\w+|DEFAULT|NULL)(?:, )?)*\),/y;

const NAME_QUOTES: Record<Dialect, Partial<Record<string, string>>> = {
  postgres: { '"': '"' },
  mysql: { '`': '`' },
  sqlite: { '"': '"', '`': '`', '[': ']' },
  mssql: { '"': '"', '[': ']' },
};

/** Splits SQL into tokens, nested by parentheses. It never throws: the database reports what is malformed. */
export function tokenize(sql: string, dialect: Dialect): Token[] {
  return new Tokenizer(sql, dialect).readUntilClosed(true);
}

class Tokenizer {
  private at = 0;
  private isInCodeComment = false;

  constructor(
    private readonly sql: string,
    private readonly dialect: Dialect,
  ) {}

  readUntilClosed(isOutermost: boolean): Token[] {
    const tokens: Token[] = [];
    for (this.skipBlanks(); this.at < this.sql.length; this.skipBlanks()) {
      if (!isOutermost && this.skip(')')) break;
      const token = this.readToken();
      tokens.push(token);
      // A bulk insert has thousands of such rows.
      if (isOutermost && token.kind === 'name' && token.word === 'VALUES')
        while (this.take(ROW_OF_PARAMETERS));
    }
    return tokens;
  }

  private readToken(): Token {
    const start = this.at;
    if (this.skip('(')) return { kind: 'group', tokens: this.readUntilClosed(false), start, end: this.at };
    const token = this.readText() ?? this.readName();
    if (token) return token;
    const parameter = this.take(PARAMETER);
    if (parameter) {
      const isList = parameter.startsWith(':...');
      return { kind: 'parameter', name: parameter.slice(isList ? 4 : 1), isList, start, end: this.at };
    }
    return { kind: 'mark', word: this.take(NUMBER) || this.take(OPERATOR), start, end: this.at };
  }

  private readText(): Text | undefined {
    const { sql, dialect, at: start } = this;
    const tag = dialect === 'postgres' && this.take(DOLLAR_QUOTE);
    if (tag) return { kind: 'text', value: this.takeUntil(tag), start, end: this.at };
    const hasEscapes = dialect === 'postgres' ? this.skip("E'") || this.skip("e'") : dialect === 'mysql';
    if (this.at === start && !this.skip("'") && !(dialect === 'mysql' && this.skip('"'))) return undefined;
    const value = this.takeQuoted(sql[this.at - 1], hasEscapes);
    return {
      kind: 'text',
      value: hasEscapes && value.includes('\\') ? undefined : value,
      start,
      end: this.at,
    };
  }

  private readName(): Name | undefined {
    const start = this.at;
    const isQuoted = NAME_QUOTES[this.dialect][this.sql[start]] !== undefined;
    const parts: string[] = [];
    let end = start;
    for (let part = this.takePart(); part; part = this.skip('*') ? '*' : this.takePart()) {
      parts.push(part);
      end = this.at;
      this.skipBlanks();
      if (!this.skip('.')) break;
      this.skipBlanks();
    }
    if (parts.length === 0) return undefined;
    const word = parts.length === 1 && !isQuoted ? parts[0].toUpperCase() : undefined;
    return { kind: 'name', parts, word, start, end };
  }

  private takePart(): string {
    const closing = NAME_QUOTES[this.dialect][this.sql[this.at]];
    if (closing === undefined) return this.take(WORD);
    this.at++;
    return this.takeQuoted(closing, false);
  }

  /** From just after the opening quote. A doubled quote stands for one. */
  private takeQuoted(quote: string, hasEscapes: boolean): string {
    const { sql, at: start } = this;
    for (; this.at < sql.length; this.at++) {
      const character = sql[this.at];
      if (character === quote && sql[this.at + 1] !== quote) break;
      if (character === quote || (hasEscapes && character === '\\')) this.at++;
    }
    return sql.slice(start, this.at++).replaceAll(quote + quote, quote);
  }

  private skipBlanks(): void {
    while (this.take(SPACE) || this.skipComment());
  }

  private skipComment(): boolean {
    const isMysql = this.dialect === 'mysql';
    // MySQL runs what is inside such a comment.
    if (isMysql && this.take(MYSQL_CODE_COMMENT)) return (this.isInCodeComment = true);
    if (this.isInCodeComment && this.skip('*/')) this.isInCodeComment = false;
    else if (isMysql ? this.take(MYSQL_COMMENT) : this.skip('--')) this.takeUntil('\n');
    else if (this.skip('/*')) this.skipBlockComment();
    else return false;
    return true;
  }

  private skipBlockComment(): void {
    const nests = this.dialect === 'postgres' || this.dialect === 'mssql';
    while (this.at < this.sql.length && !this.skip('*/')) {
      if (nests && this.skip('/*')) this.skipBlockComment();
      else this.at++;
    }
  }

  private takeUntil(closing: string): string {
    const { sql, at: start } = this;
    const found = sql.indexOf(closing, start);
    this.at = found < 0 ? sql.length : found + closing.length;
    return sql.slice(start, found < 0 ? undefined : found);
  }

  private skip(text: string): boolean {
    const isHere = this.sql.startsWith(text, this.at);
    if (isHere) this.at += text.length;
    return isHere;
  }

  /** Empty if the pattern does not match here. */
  private take(pattern: RegExp): string {
    pattern.lastIndex = this.at;
    const text = pattern.exec(this.sql)?.[0] ?? '';
    this.at += text.length;
    return text;
  }
}
