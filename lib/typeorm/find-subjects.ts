import type { DataSource, EntityMetadata, FindOptionsWhere, ObjectLiteral } from 'typeorm';
import { invalidOption, mainSubjectsOf } from '../core/spi';
import type { Class } from '../support/values';
import { isIntegerColumn, typeOf } from './model/column-types';
import type { ProtectedColumn } from './model/protected-entity';
import { storedSubject } from './model/subject-values';
import { requireProtection } from './registry';
import type { Column, Row } from './seam/internals';

/** Values that a person typed, by the path of their property. */
export type Conditions = ReadonlyMap<string, string>;

interface SubjectColumn {
  readonly column: Column;
  readonly rule: { readonly group: string };
}

/**
 * The ids of the subjects whose rows have these values, soft-deleted rows included. It gives `undefined` if the data
 * source has no such entity, or the entity no such columns.
 */
export async function findSubjects(
  dataSource: DataSource,
  type: Class,
  conditions: Conditions,
  groups: readonly string[] | undefined,
): Promise<unknown[] | undefined> {
  if (!dataSource.hasMetadata(type)) return undefined;
  const { model } = requireProtection(dataSource);
  const metadata = dataSource.getMetadata(type);
  const table = model.subjectTables.find((candidate) => candidate.metadata === metadata);
  const columns = [...conditions.keys()].flatMap((path) => metadata.findColumnWithPropertyPath(path) ?? []);
  if (!table || columns.length < conditions.size) return undefined;

  const owners = model
    .columnsOf(metadata)
    .filter(({ path }) => conditions.has(path))
    .flatMap(ownerOf);
  const subject = onlyColumnOf(metadata, owners.length > 0 ? owners : mainSubjectsOf(table));
  // The id of a sender with the prefix of a recipient would be a stranger's key.
  if (groups) onlyColumnOf(metadata, [{ column: subject }, ...table.subjects.filter(isIn(groups))]);

  const values = [...conditions.values()];
  const query = dataSource
    .createQueryBuilder(type, 'found')
    .withDeleted()
    .select(`found.${subject.propertyPath}`, 'id');
  for (const [at, column] of columns.entries()) query.andWhere(conditionOn(column, values[at]));
  const rows = await query.getRawMany<Row>();
  return rows.map(({ id }) => storedSubject(subject, id)).filter((id) => id != null);
}

/** A value belongs to the subject of its innermost layer. The others are around it, as a tenant is. */
function ownerOf({ plan, subjects }: ProtectedColumn): SubjectColumn[] {
  return subjects.filter(({ rule }) => rule.group === plan.rules[0]?.layers[0].group);
}

function isIn(groups: readonly string[]): (subject: SubjectColumn) => boolean {
  return ({ rule }) => groups.includes(rule.group);
}

function onlyColumnOf({ name }: EntityMetadata, subjects: readonly Pick<SubjectColumn, 'column'>[]): Column {
  const [first] = subjects;
  if (subjects.every(({ column }) => column.databaseName === first.column.databaseName)) return first.column;
  throw invalidOption(
    `${name} has several subjects, and it is not clear which one is meant. Look for a personal value of that subject, and name no other's group.`,
  );
}

/** MySQL would take the text "7 or so" for the number 7, and PostgreSQL would quote it in an error. */
function conditionOn(column: Column, value: string): FindOptionsWhere<ObjectLiteral> {
  if (isIntegerColumn(column.referencedColumn ?? column) && !/^-?\d+$/.test(value))
    throw invalidOption(
      `${column.propertyPath} is a column of the type ${typeOf(column)}. Give a whole number.`,
    );
  return column.propertyPath
    .split('.')
    .reduceRight<unknown>((inner, property) => ({ [property]: inner }), value) as ObjectLiteral;
}
