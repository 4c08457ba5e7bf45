import type { EntityMetadata } from 'typeorm';
import type { RecordField, searchDeclarationsOf } from '../../core/spi';
import type { Column } from '../seam/internals';

export type SubjectColumn = RecordField['subjects'][number] & { readonly column: Column };

export type DateColumn = NonNullable<RecordField['dates']>[number] & { readonly column: Column };

export type IndexColumn = RecordField['indexes'][number] & {
  readonly column: Column;
  readonly decorator: 'BlindIndex' | 'Searchable';
};

/** A field as `records` knows it, with TypeORM's columns behind it. */
export interface ProtectedColumn extends RecordField {
  /** For a serialized field, its storage column. */
  readonly column: Column;
  readonly isSerialized: boolean;
  /** In characters for text and in bytes otherwise. */
  readonly capacity: number;
  readonly subjects: readonly SubjectColumn[];
  readonly dates?: readonly DateColumn[];
  readonly indexes: readonly IndexColumn[];
  /** The blind index among them, which stands in for the column in equality and unique keys. */
  readonly index?: IndexColumn;
  /** What `@Searchable` says. */
  readonly search?: ReturnType<typeof searchDeclarationsOf>[number];
}

export type PersonalColumn = Pick<ProtectedColumn, 'column' | 'label' | 'index' | 'search' | 'rollout'>;

/** What checking a query needs to know. A data source that is not protected has it too. */
export interface PersonalColumns {
  columnsOf(metadata: EntityMetadata | undefined): readonly PersonalColumn[];
  /** The error for a query that cannot be answered on this column. */
  refusal(label: string, problem: string): Error;
}

/** An entity's decorators, matched to its columns. */
export interface ProtectedEntity {
  readonly metadata: EntityMetadata;
  readonly columns: readonly ProtectedColumn[];
  readonly subjectColumns: readonly Column[];
}

export function subjectColumnsOf(columns: readonly ProtectedColumn[]): Column[] {
  return [...new Set(columns.flatMap(({ subjects }) => subjects.map(({ column }) => column)))];
}

export function dateColumnsOf(columns: readonly ProtectedColumn[]): Column[] {
  return [...new Set(columns.flatMap(({ dates = [] }) => dates.map(({ column }) => column)))];
}
