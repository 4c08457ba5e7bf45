import type { EntityMetadata } from 'typeorm';
import { ConfigurationException, ErrorCode } from '../../core';
import { erasureDeclarationsOf, type SubjectTable } from '../../core/spi';
import type { Column } from '../seam/internals';
import { columnAt, type Holder, holdersOf } from './holders';
import { type ProtectedColumn, subjectColumnsOf } from './protected-entity';
import type { DeclaredSubject } from './row-model';

export type ColumnRule = SubjectTable['erasureRules'][number] & { readonly subject: DeclaredSubject };

/** One use of `@OnErasure`, matched to the table. With no columns, it deletes. */
interface Use {
  readonly label: string;
  readonly subject: DeclaredSubject;
  readonly columns: readonly Column[];
}

export function unfitForErasure(label: string, problem: string): ConfigurationException {
  return new ConfigurationException(ErrorCode.UnfitForErasure, `${label} has @OnErasure, but ${problem}`);
}

/** For each subject, one rule that empties columns and one that deletes, as far as the entity asks for them. */
export function erasureRulesOf(
  metadata: EntityMetadata,
  subjects: readonly DeclaredSubject[],
  encrypted: readonly ProtectedColumn[],
): ColumnRule[] {
  const uses = holdersOf(metadata).flatMap((holder) => usesIn(metadata, holder, subjects));
  for (const use of uses) {
    for (const column of use.columns) {
      const problem = columnProblem(column, encrypted) ?? subjectProblem(column, use, uses, encrypted);
      if (problem) throw unfitForErasure(use.label, problem);
    }
  }
  return subjects.flatMap((subject): ColumnRule[] => {
    const own = uses.filter((use) => use.subject === subject);
    const columns = [...new Set(own.flatMap((use) => use.columns.map(({ databaseName }) => databaseName)))];
    return [
      ...(columns.length > 0 ? [{ subject, action: 'null', columns } as const] : []),
      ...(own.some(deletes) ? [{ subject, action: 'delete', columns: [] } as const] : []),
    ];
  });
}

function deletes({ columns }: Use): boolean {
  return columns.length === 0;
}

function usesIn(metadata: EntityMetadata, holder: Holder, subjects: readonly DeclaredSubject[]): Use[] {
  return erasureDeclarationsOf(holder.type).map(({ property, group }) => {
    const label = property === undefined ? holder.type.name : `${metadata.name}.${holder.path}${property}`;
    if (metadata.tableType === 'view') throw unfitForErasure(label, 'is a view. Put it on the table.');
    if (property === undefined && holder.above)
      throw unfitForErasure(label, `is embedded, and has no rows of its own. Put it on ${metadata.name}.`);
    const subject = subjectFor(holder, group, subjects);
    if (!subject) throw noSubject(label, group, subjects.length > 0);
    return {
      label,
      subject,
      columns: property === undefined ? [] : columnsAt(metadata, holder, property, label),
    };
  });
}

/** The nearest subject of the group, as for an encrypted column. */
function subjectFor(
  holder: Holder,
  group: string | undefined,
  subjects: readonly DeclaredSubject[],
): DeclaredSubject | undefined {
  const inReach = subjects.filter((subject) => holder.path.startsWith(subject.holder.path));
  if (group === undefined && inReach.length === 1) return inReach[0];
  return inReach.findLast(({ rule }) => rule.group === (group ?? ''));
}

function noSubject(label: string, group: string | undefined, hasOthers: boolean): ConfigurationException {
  if (group !== undefined)
    return unfitForErasure(label, `no column has @DataSubjectId({ group: '${group}' }). Check the group.`);
  return unfitForErasure(
    label,
    hasOthers
      ? 'the entity has several subjects. Say whose erasure counts with the option group.'
      : 'the entity has no subject. Put @DataSubjectId on a column, or on a relation with one join column.',
  );
}

function columnsAt(metadata: EntityMetadata, holder: Holder, property: string, label: string): Column[] {
  const joinColumns = metadata.findRelationWithPropertyPath(holder.path + property)?.joinColumns;
  const columns = joinColumns ?? [columnAt(metadata, holder, property) ?? []].flat();
  if (
    columns.length > 0 &&
    !columns[0].isVirtualProperty &&
    columns[0].entityMetadata.tableType !== 'junction'
  )
    return columns;
  throw unfitForErasure(
    label,
    'is not a column of this table. Put it on a column, or on a relation with a join column.',
  );
}

function columnProblem(column: Column, encrypted: readonly ProtectedColumn[]): string | undefined {
  const { databaseName, entityMetadata } = column;
  if (encrypted.some((field) => [field, ...field.indexes].some(({ name }) => name === databaseName)))
    return 'is encrypted or an index, which erasure deals with already. Remove @OnErasure.';
  if (
    column.isPrimary ||
    column.isDiscriminator ||
    column.isGenerated ||
    column.asExpression ||
    column.isVersion
  )
    return "is a key, or is filled for you. Use @OnErasure('delete') on the entity.";
  if (!column.isNullable)
    return "cannot be null. Give it nullable: true, or use @OnErasure('delete') on the entity.";
  const referrer = entityMetadata.connection.entityMetadatas.find(({ foreignKeys }) =>
    foreignKeys.some(({ referencedColumns }) => referencedColumns.includes(column)),
  );
  return referrer && `a foreign key of ${referrer.name} refers to it. Refer to the primary key instead.`;
}

/** The link to the person may be emptied too, unless something else finds its subject by it. */
function subjectProblem(
  { databaseName }: Column,
  use: Use,
  uses: readonly Use[],
  encrypted: readonly ProtectedColumn[],
): string | undefined {
  const isNeeded =
    subjectColumnsOf(encrypted).some((column) => column.databaseName === databaseName) ||
    uses.some(
      (other) => other.subject.name === databaseName && (other.subject !== use.subject || deletes(other)),
    );
  return isNeeded
    ? 'is the subject that other decorators of the entity need. Remove @OnErasure from it.'
    : undefined;
}
