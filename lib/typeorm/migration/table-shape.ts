import type { EntityMetadata, TableColumn } from 'typeorm';

/** An index, or a unique constraint. */
export interface IndexShape {
  readonly name: string;
  readonly columns: readonly string[];
  readonly isUnique: boolean;
  /** Declared with the table, and not by `CREATE INDEX`. MySQL has no such difference. */
  readonly isConstraint: boolean;
  readonly where?: string;
  /** Such as `gin` on PostgreSQL, or `FULLTEXT` on MySQL. */
  readonly method?: string;
  readonly deferrable?: string;
  /** On MySQL, how many characters of a column the index holds, where that is not all of them. */
  readonly prefixes?: Readonly<Record<string, number>>;
}

export interface CheckShape {
  readonly name: string;
  readonly expression: string;
}

/** The part of a table that this library has a say in: its encrypted and index columns, and what is built on them. */
export interface TableShape {
  readonly columns: readonly TableColumn[];
  readonly indexes: readonly IndexShape[];
  readonly checks: readonly CheckShape[];
}

export interface Pair<T> {
  readonly from: T;
  readonly to: T;
}

export interface Difference<T> {
  readonly added: readonly T[];
  readonly removed: readonly T[];
}

/** What leads from one shape of a table to another. */
export interface TableChange {
  readonly metadata: EntityMetadata;
  readonly to: TableShape;
  readonly columns: Difference<TableColumn> & { readonly changed: readonly Pair<TableColumn>[] };
  readonly indexes: Difference<IndexShape>;
  readonly checks: Difference<CheckShape>;
}

/** Whatever stays the same is the same object in both shapes. */
export function changeBetween(metadata: EntityMetadata, from: TableShape, to: TableShape): TableChange {
  const { added, removed } = differenceOf(from.columns, to.columns);
  const changed = removed.flatMap((old) =>
    added.filter(({ name }) => name === old.name).map((column) => ({ from: old, to: column })),
  );
  return {
    metadata,
    to,
    columns: {
      changed,
      added: added.filter((column) => !changed.some((pair) => pair.to === column)),
      removed: removed.filter((column) => !changed.some((pair) => pair.from === column)),
    },
    indexes: differenceOf(from.indexes, to.indexes),
    checks: differenceOf(from.checks, to.checks),
  };
}

export function isEmpty({ columns, indexes, checks }: TableChange): boolean {
  return (
    columns.changed.length === 0 &&
    [columns, indexes, checks].every(({ added, removed }) => added.length + removed.length === 0)
  );
}

export function onlyCleansUp({ columns, indexes, checks }: TableChange): boolean {
  return (
    [columns, indexes, checks].every(({ added }) => added.length === 0) &&
    checks.removed.length === 0 &&
    !columns.changed.some(changesType)
  );
}

/** Whether both cover the same columns with the same rule. TypeORM too pays no heed to the order of the columns. */
export function servesAlike(a: IndexShape, b: IndexShape): boolean {
  return (
    a.isUnique === b.isUnique &&
    Boolean(a.where) === Boolean(b.where) &&
    a.columns.length === b.columns.length &&
    a.columns.every((column) => b.columns.includes(column))
  );
}

export function changesType({ from, to }: Pair<TableColumn>): boolean {
  return from.type !== to.type || from.length !== to.length || from.isArray !== to.isArray;
}

function differenceOf<T>(from: readonly T[], to: readonly T[]): Difference<T> {
  return {
    added: to.filter((item) => !from.includes(item)),
    removed: from.filter((item) => !to.includes(item)),
  };
}

/** An index of TypeORM's, which has a `type` only from version 1 on. */
export type Typed<Index> = Index & { readonly type?: string };
