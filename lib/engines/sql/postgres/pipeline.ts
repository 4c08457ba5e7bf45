import type { Result, Statement } from '../database';

/** The part of `pg`'s protocol writer that a custom query is given. */
export interface Wire {
  readonly stream: { cork?(): void; uncork?(): void };
  parse(message: { text: string }): void;
  bind(message: { values?: readonly string[] }): void;
  describe(message: { type: 'P' }): void;
  execute(message: object): void;
  sync(): void;
}

/**
 * A custom query for `pg` that sends several statements in one round trip. The server runs them in one transaction,
 * and a pooler on one server connection, so that what the first sets locally holds for the rest. Statements joined
 * into one text would do that too, but could have no parameters, and would put keys into the server's log.
 */
export class Pipeline {
  /** For tracers. */
  readonly text: string;
  private readonly results: Result[] = [];
  private columns: string[] = [];
  private rows: Record<string, unknown>[] = [];

  constructor(
    private readonly statements: readonly Statement[],
    /** The driver wraps this to apply its `query_timeout`. */
    public callback: (error: Error | null, results: Result[]) => void,
  ) {
    this.text = statements.map(({ sql }) => sql).join('; ');
  }

  submit(wire: Wire): void {
    wire.stream.cork?.();
    try {
      for (const { sql, parameters } of this.statements) {
        wire.parse({ text: sql });
        wire.bind({ values: parameters });
        wire.describe({ type: 'P' });
        wire.execute({});
      }
      wire.sync();
    } finally {
      wire.stream.uncork?.();
    }
  }

  handleRowDescription({ fields }: { fields: readonly { name: string }[] }): void {
    this.columns = fields.map(({ name }) => name);
  }

  handleDataRow({ fields }: { fields: readonly (string | null)[] }): void {
    const row: Record<string, unknown> = {};
    this.columns.forEach((name, index) => (row[name] = fields[index]));
    this.rows.push(row);
  }

  handleCommandComplete({ text }: { text: string }): void {
    this.results.push({ rows: this.rows, affected: Number(/\d+$/.exec(text)?.[0] ?? 0) });
    this.rows = [];
  }

  handleError(error: Error): void {
    this.callback(error, []);
  }

  /** Only now has the transaction been committed. */
  handleReadyForQuery(): void {
    this.callback(null, this.results);
  }
}
