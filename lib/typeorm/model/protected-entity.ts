import type { EntityMetadata } from 'typeorm';
import type { PropertyPlan, SubjectRule } from '../../core/schema/plan';
import type { Column } from '../seam/internals';

/** How a column holds its value: as one string, as bytes, as an array of either, or as JSON. */
export type Shape = 'text' | 'bytes' | 'array' | 'json';

export interface SubjectColumn {
  readonly rule: SubjectRule;
  readonly column: Column;
}

export interface IndexColumn {
  readonly column: Column;
  readonly name: string;
  readonly normalize: (text: string) => string;
}

export interface ProtectedColumn {
  /** For a serialized field, its storage column. */
  readonly column: Column;
  /** The same without the user's transformer. */
  readonly bare: Column;
  readonly plan: PropertyPlan;
  readonly label: string;
  /** The path of the clear property in the entity. */
  readonly path: string;
  readonly shape: Shape;
  readonly isSerialized: boolean;
  /** In characters for text and in bytes otherwise. */
  readonly capacity: number;
  /** The nearest subject of each group that the column may use. Columns with equal ones share the array. */
  readonly subjects: readonly SubjectColumn[];
  readonly index?: IndexColumn;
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
