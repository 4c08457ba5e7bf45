// What an ORM's adapter implements for `@OnErasure` and for exports of whole rows. A `RecordStore` is about the
// encrypted columns of a table. This is about its rows, which may have a subject and nothing encrypted.

import type { Class } from '../../support/values';
import type { SubjectRule } from '../schema/plan';
import type { Schema } from '../schema/schema';
import { keyIdIfAny, Subject } from '../schema/subjects';
import type { ClearField, Row } from './record-store';

export const ROWS_OF_A_PAGE = 500;

/** A column that holds the id of a subject. */
export interface SubjectField extends ClearField {
  readonly rule: SubjectRule;
  /** The entity that the column refers to, if it is a foreign key. */
  readonly refersTo?: Class;
  /** Set if the column identifies the row, and refers to no other: each row then has a key of its own. */
  readonly isOwnKey?: boolean;
  /** Set if the table draws the column's values from a counter of its own. */
  readonly isCounted?: boolean;
}

/** What `@OnErasure` does to the rows of one of a table's subjects. */
export interface ErasureRule {
  readonly subject: SubjectField;
  readonly action: 'null' | 'delete';
  /** The names of the columns to empty. */
  readonly columns: readonly string[];
}

/** Rows in the order of their keys, each with its key, subjects and references. All conditions apply. */
export interface RowQuery {
  /** One of these columns, by name, holds one of its ids. More rows may be given, but never fewer. */
  readonly ids?: ReadonlyMap<string, readonly string[]>;
  /** The row has the key of one of these. */
  readonly among?: readonly Row[];
  /** The key of the last row of the page before. */
  readonly after?: readonly unknown[];
  /** The rule has work left in the row. The row then also has what `apply` needs to notice a change. */
  readonly dueFor?: ErasureRule;
  /** The row also has what `plainDataOf` needs. */
  readonly isWhole?: boolean;
  readonly limit: number;
}

/** The rows of one entity, soft-deleted ones included. No listener, version or time stamp notices these calls. */
export interface SubjectTable {
  readonly type: Class;
  readonly name: string;
  /** As in `RecordStore`. Entities that share a table have the same source and location. */
  readonly source: string;
  readonly location?: string;
  readonly key: readonly (ClearField & { readonly path: string })[];
  readonly subjects: readonly SubjectField[];
  /** The foreign keys that hold the subject id of another entity, each with that entity's rule. */
  readonly references: readonly SubjectField[];
  readonly erasureRules: readonly ErasureRule[];
  /** True while the table's one connection is in somebody's transaction, whose rollback would undo `apply`. */
  readonly mayBeRolledBack: boolean;
  read(query: RowQuery): Promise<Row[]>;
  /** Empties or deletes each row that is still as it was read, and says how many those were. */
  apply(rule: ErasureRule, rows: readonly Row[]): Promise<number>;
  /** Whether `apply` failed because of a constraint, and so may succeed for some of the rows. */
  violatesConstraint(error: unknown): boolean;
  /** The undecorated columns that an export may show. */
  plainDataOf(row: Row): { name: string; path: string; value: unknown }[];
}

/** A table's rows in batches. It holds no connection in between. */
export async function* rowsOf(table: SubjectTable, query: Omit<RowQuery, 'limit'>): AsyncGenerator<Row[]> {
  let after: unknown[] | undefined;
  for (;;) {
    const rows = await table.read({ ...query, after, limit: ROWS_OF_A_PAGE });
    if (rows.length > 0) yield rows;
    if (rows.length < ROWS_OF_A_PAGE) return;
    after = table.key.map(({ name }) => rows[rows.length - 1][name]);
  }
}

/** The ids that these key ids stand for in the subject's column. */
export function idsAmong(keyIds: Iterable<string>, { name, rule }: SubjectField): Map<string, string[]> {
  const own = [...keyIds].filter((keyId) => keyId.startsWith(rule.prefix));
  return new Map([[name, own.map((keyId) => keyId.slice(rule.prefix.length))]]);
}

/** `undefined` if the row has no such subject. */
export function keyIdIn(schema: Schema, row: Row, subject: SubjectField): string | undefined {
  const { rule, name } = subject;
  return keyIdIfAny(new Subject(schema, rule, subject.fromStored(row[name]), undefined), rule.group);
}

/** Equal for two reads of one row. */
export function identityOf({ key }: Pick<SubjectTable, 'key'>, row: Row): string {
  return JSON.stringify(
    key.map(({ name }) => (typeof row[name] === 'bigint' ? String(row[name]) : row[name])),
  );
}
