import { hash } from 'node:crypto';
import type { DataSource, TableColumn } from 'typeorm';
import { GIN_PREFIX } from '../seam/gin-indexes';
import { TableSql } from '../sql';
import {
  constraintsOf,
  indented,
  indexBody,
  type Line,
  LOCK_WAIT_SECONDS,
  query,
  quoted,
  tryFinally,
} from './steps';
import { changesType, type IndexShape, type Pair, type TableChange } from './table-shape';

/** An index has a name that starts so while it is being built. */
export const DRAFT_PREFIX = 'gdpr_building_';

/**
 * First all that takes time, outside a transaction, and in statements that can be run again after a failure. Then one
 * short transaction puts the new indexes in the place of the old, so that no table is ever without them.
 */
export function postgresSteps(changes: readonly TableChange[]): Line[] {
  const tables = changes.map((change) => new PostgresTable(change));
  const preparation = tables.flatMap((table) => [
    ...together(table.alterations()),
    ...table.builds().map(query),
    ...table.validations(),
  ]);
  const swap = together(tables.flatMap((table) => table.swaps()));
  if (preparation.length === 0) return swap;
  return [
    '// PostgreSQL builds an index without blocking writes only outside a transaction.',
    'const wasInTransaction = queryRunner.isTransactionActive;',
    'if (wasInTransaction) await queryRunner.commitTransaction();',
    ...tryFinally(preparation, ['if (wasInTransaction) await queryRunner.startTransaction();']),
    ...swap,
  ];
}

/** Statements that are sent together are one transaction. */
function together(statements: readonly string[]): Line[] {
  if (statements.length === 0) return [];
  const [limit, reset] = [`'${LOCK_WAIT_SECONDS}s'`, 'DEFAULT'].map(
    (value) => `SET LOCAL lock_timeout TO ${value}`,
  );
  return [query(['', ...[limit, ...statements, reset].map((sql) => `${sql};`)].join('\n        '))];
}

class PostgresTable {
  private readonly dataSource: DataSource;
  private readonly table: string;
  private readonly alter: string;

  constructor(private readonly change: TableChange) {
    this.dataSource = change.metadata.connection;
    this.table = new TableSql(change.metadata).table;
    this.alter = `ALTER TABLE ${this.table}`;
  }

  alterations(): string[] {
    const { columns, checks } = this.change;
    const commented = [
      ...columns.added.filter(({ comment }) => comment),
      ...columns.changed.filter(({ from, to }) => from.comment !== to.comment).map(({ to }) => to),
    ];
    const actions = [
      ...[...checks.removed, ...checks.added].map(
        ({ name }) => `DROP CONSTRAINT IF EXISTS ${this.name(name)}`,
      ),
      ...columns.changed.flatMap((pair) => this.columnActions(pair)),
      ...columns.added.map(
        (column) =>
          `ADD COLUMN IF NOT EXISTS ${this.name(column.name)} ${this.type(column)}${constraintsOf(column)}`,
      ),
      ...checks.added.map(
        ({ name, expression }) => `ADD CONSTRAINT ${this.name(name)} CHECK (${expression}) NOT VALID`,
      ),
    ];
    return [
      ...actions.map((action) => `${this.alter} ${action}`),
      ...commented.map(
        ({ name, comment }) =>
          `COMMENT ON COLUMN ${this.table}.${this.name(name)} IS ${comment ? quoted(comment) : 'NULL'}`,
      ),
    ];
  }

  /** A build that fails leaves an invalid index behind, so each starts by dropping that. */
  builds(): string[] {
    return this.change.indexes.added.flatMap((index) => {
      const draft = this.draftNameOf(index);
      const method = index.name.startsWith(GIN_PREFIX) ? 'gin' : index.method;
      return [
        `DROP INDEX CONCURRENTLY IF EXISTS ${this.inSchema(draft)}`,
        `CREATE ${index.isUnique ? 'UNIQUE ' : ''}INDEX CONCURRENTLY ${this.name(draft)} ON ${this.table} ` +
          `${method ? `USING ${method} ` : ''}${indexBody(this.dataSource, index)}`,
      ];
    });
  }

  /** A check that some rows fail must not stay, since it would refuse every update of those rows. */
  validations(): Line[] {
    return this.change.checks.added.flatMap(({ name }) => [
      'try {',
      ...indented([query(`${this.alter} VALIDATE CONSTRAINT ${this.name(name)}`)]),
      '} catch (error) {',
      ...indented([...together([`${this.alter} DROP CONSTRAINT ${this.name(name)}`]), 'throw error;']),
      '}',
    ]);
  }

  swaps(): string[] {
    const { indexes, columns } = this.change;
    return [
      ...indexes.removed.map(({ name, isConstraint }) =>
        isConstraint
          ? `${this.alter} DROP CONSTRAINT IF EXISTS ${this.name(name)}`
          : `DROP INDEX IF EXISTS ${this.inSchema(name)}`,
      ),
      ...indexes.added.map((index) => {
        const [name, draft] = [this.name(index.name), this.draftNameOf(index)];
        if (!index.isConstraint) return `ALTER INDEX ${this.inSchema(draft)} RENAME TO ${name}`;
        const timing = index.deferrable ? ` DEFERRABLE ${index.deferrable}` : '';
        return `${this.alter} ADD CONSTRAINT ${name} UNIQUE USING INDEX ${this.name(draft)}${timing}`;
      }),
      ...columns.removed.map(({ name }) => `${this.alter} DROP COLUMN ${this.name(name)}`),
    ];
  }

  private columnActions({ from, to }: Pair<TableColumn>): string[] {
    const isRetyped = changesType({ from, to }) || from.collation !== to.collation;
    const setsDefault = isRetyped || from.default !== to.default;
    return [
      setsDefault && from.default != null && 'DROP DEFAULT',
      // With no USING, the database refuses a value that does not fit, where a cast would cut it short.
      isRetyped && `TYPE ${this.type(to)}`,
      setsDefault && to.default != null && `SET DEFAULT ${to.default}`,
      from.isNullable !== to.isNullable && `${to.isNullable ? 'DROP' : 'SET'} NOT NULL`,
    ].flatMap((action) => (action ? `ALTER COLUMN ${this.name(to.name)} ${action}` : []));
  }

  private type(column: TableColumn): string {
    const collation = column.collation ? ` COLLATE ${this.name(column.collation)}` : '';
    return this.dataSource.driver.createFullType(column) + collation;
  }

  private draftNameOf({ name }: IndexShape): string {
    return DRAFT_PREFIX + hash('sha1', name);
  }

  private inSchema(name: string): string {
    const { schema } = this.change.metadata;
    return (schema ? `${this.name(schema)}.` : '') + this.name(name);
  }

  private name(name: string): string {
    return this.dataSource.driver.escape(name);
  }
}
