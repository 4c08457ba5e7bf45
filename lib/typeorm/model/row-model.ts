import type { EntityMetadata } from 'typeorm';
import { isExcludedFromOutput, type Schema, type SubjectTable } from '../../core/spi';
import type { Class } from '../../support/values';
import type { Column } from '../seam/internals';
import { referencesFrom, uniqueKeysOf } from './column-checks';
import { subjectColumnOf } from './describe-entity';
import { type ColumnRule, erasureRulesOf } from './erasure-rules';
import { columnAt, type Holder, holdersOf } from './holders';
import type { ProtectedColumn } from './protected-entity';
import { clearField } from './subject-values';

export type RowSubject = SubjectTable['subjects'][number] & { readonly column: Column };

/** A subject, with the entity's class or the embedded one that declares it. */
export type DeclaredSubject = RowSubject & { readonly holder: Holder };

/** Whose an entity's rows are, and what becomes of them in an erasure and an export. */
export interface RowModel {
  readonly metadata: EntityMetadata;
  readonly subjects: readonly RowSubject[];
  readonly references: readonly RowSubject[];
  readonly erasureRules: readonly ColumnRule[];
  readonly storedColumns: readonly Column[];
  /** The undecorated columns that an export of whole rows gives. */
  readonly shownColumns: readonly Column[];
}

/** `undefined` if the entity has no subject. Throws if its `@OnErasure` cannot be carried out. */
export function describeRows(
  metadata: EntityMetadata,
  schema: Schema,
  encrypted: readonly ProtectedColumn[],
): RowModel | undefined {
  const subjects = holdersOf(metadata).flatMap((holder) => subjectsOf(metadata, holder, schema));
  const erasureRules = erasureRulesOf(metadata, subjects, encrypted);
  for (const { subject } of erasureRules) subjectColumnOf(schema, metadata, subject.holder, subject.rule);
  if (subjects.length === 0 || metadata.tableType === 'view') return undefined;
  const storedColumns = metadata.columns.filter(({ isVirtualProperty }) => !isVirtualProperty);
  const covered = encrypted.flatMap(({ name, indexes }) => [name, ...indexes.map((index) => index.name)]);
  return {
    metadata,
    subjects,
    references: storedColumns.flatMap((column) => referencesOf(column, schema)),
    erasureRules,
    storedColumns,
    shownColumns: storedColumns.filter(
      (column) => column.isSelect && !covered.includes(column.databaseName) && !isExcluded(column, metadata),
    ),
  };
}

/** A subject that is not stored in one column of the table says nothing about its rows. */
function subjectsOf(metadata: EntityMetadata, holder: Holder, schema: Schema): DeclaredSubject[] {
  return (schema.planOf(holder.type)?.subjects ?? []).flatMap((rule) => {
    const joinColumns = metadata.findRelationWithPropertyPath(holder.path + rule.property)?.joinColumns;
    const [column, ...more] = joinColumns ?? [columnAt(metadata, holder, rule.property)];
    if (!column || column.isVirtualProperty || more.length > 0) return [];
    const refersTo = targetsOf(column).at(0)?.entityMetadata.target as Class | undefined;
    const isUnique = uniqueKeysOf(metadata).some(
      (key) => key.length === 1 && key[0].databaseName === column.databaseName,
    );
    const isCounted = column.isGenerated && column.generationStrategy !== 'uuid';
    return { ...clearField(column), rule, holder, refersTo, isOwnKey: isUnique && !refersTo, isCounted };
  });
}

function referencesOf(column: Column, schema: Schema): RowSubject[] {
  return targetsOf(column).flatMap(({ entityMetadata: { target, tablePath }, propertyPath }) => {
    if (tablePath === column.entityMetadata.tablePath) return [];
    const rules = schema
      .planOf(target as Class)
      ?.subjects.filter(({ property }) => property === propertyPath);
    return (rules ?? []).map((rule) => ({ ...clearField(column), rule, refersTo: target as Class }));
  });
}

function targetsOf(column: Column): Column[] {
  return [...new Set(referencesFrom(column).flatMap(({ target }) => target ?? []))];
}

/** An embedded object that is excluded takes all its columns with it. A parent entity lists its children's columns too. */
function isExcluded({ propertyPath, target }: Column, metadata: EntityMetadata): boolean {
  const children = metadata.childEntityMetadatas.filter((child) => child.target === target);
  return [metadata, ...children]
    .flatMap(holdersOf)
    .some(
      ({ type, path }) =>
        propertyPath.startsWith(path) &&
        isExcludedFromOutput(type, propertyPath.slice(path.length).split('.')[0]),
    );
}
