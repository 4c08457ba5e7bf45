import type { EntityMetadata } from 'typeorm';
import type { RecordCodec } from '../../core/spi';
import { unfitColumn } from '../errors';
import type { Column } from '../seam/internals';
import { isMysql, isSqlite } from '../sql';
import { ciphertextOnlyPropertiesOf } from './ciphertext-checks';
import { isTextColumn, typeOf } from './column-types';
import { holdersOf } from './holders';
import type { ProtectedColumn } from './protected-entity';

/** The length of a ciphertext with nothing in it. */
const LEAST_CAPACITY = { text: 60, bytes: 46, array: 60, json: 60 };
const INDEX_LENGTH = 32;
const EMPTY_DEFAULT = /^(null|""|\[\]|\{\}|"'?(\[\]|\{\})'?(::\w+(\[\])?)?"|"NULL")$/;

/** Throws if the column cannot safely hold its ciphertext. */
export function checkColumn(metadata: EntityMetadata, target: ProtectedColumn): void {
  const problem =
    storageProblem(target) ??
    constraintProblem(metadata, target) ??
    indexProblem(target) ??
    searchProblem(metadata, target) ??
    subjectProblem(target);
  if (problem) throw unfitColumn(target.label, problem);
}

/** Throws if `@CiphertextOnly` stands where its check could not be made, or would turn this library's own writes away. */
export function checkCiphertextOnly(
  metadata: EntityMetadata,
  columns: readonly ProtectedColumn[],
  codec: RecordCodec,
): void {
  for (const holder of holdersOf(metadata)) {
    for (const path of ciphertextOnlyPropertiesOf(holder.type).map((property) => holder.path + property)) {
      const shape = columns.find((column) => column.path === path)?.shape;
      const refusal = (problem: string): Error =>
        unfitColumn(`${metadata.name}.${path}`, `has @CiphertextOnly, ${problem}`);
      if (!shape) throw refusal('but is not an encrypted column. Add @PersonalData(), or remove it.');
      if (shape !== 'text' && shape !== 'bytes')
        throw refusal('which needs a text or binary column with a single value. Remove it.');
      if (!codec.marksCiphertext)
        throw refusal("but format: 'axon' has no mark that a database could check. Remove it.");
    }
  }
}

function storageProblem({
  column,
  shape,
  plan,
  isSerialized,
  capacity,
}: ProtectedColumn): string | undefined {
  const needsJson = plan.scope !== undefined || plan.values === 'deep';
  if (needsJson && shape !== 'json')
    return `holds objects, but is a ${typeOf(column)} column. Use json, jsonb or simple-json.`;
  if (isSerialized && (shape === 'json' || shape === 'array' || column.transformer)) {
    return 'needs a plain text or binary storage column, with no transformer.';
  }
  if (capacity <= LEAST_CAPACITY[shape]) return `is too short for any ciphertext. Use a text or blob column.`;
  if (column.asExpression || column.isGenerated || column.isVirtualProperty || column.onUpdate) {
    return 'is filled by the database, which cannot encrypt. Set it in code.';
  }
  const fallback: unknown = typeof column.default === 'function' ? column.default() : column.default;
  if (!EMPTY_DEFAULT.test(JSON.stringify(fallback ?? null))) {
    return 'has a column default, which the database would store unencrypted. Set the default in code.';
  }
  return undefined;
}

function constraintProblem(metadata: EntityMetadata, { column }: ProtectedColumn): string | undefined {
  const isReferenced = metadata.connection.entityMetadatas.some(({ columns }) =>
    columns.some(({ referencedColumn }) => referencedColumn === column),
  );
  if (column.isPrimary || column.referencedColumn || column.isDiscriminator || isReferenced) {
    return 'is a key or a discriminator, which ciphertext cannot be. Use a separate, meaningless id.';
  }
  const isUnique = uniqueKeysOf(metadata).some((key) => key.includes(column));
  return isUnique
    ? 'is unique, but equal values have different ciphertexts. Add @BlindIndex(), or drop the constraint.'
    : undefined;
}

function indexProblem({ column: own, index, shape, isSerialized }: ProtectedColumn): string | undefined {
  if (!index) return undefined;
  if (isSerialized || (shape !== 'text' && shape !== 'bytes'))
    return 'has a @BlindIndex, which needs a single string or buffer.';
  const ignoresCase = typeOf(own) === 'citext' || /^nocase$|_ci$/i.test(own.collation ?? '');
  if (ignoresCase && !index.scheme.ignoresCase)
    return "ignores case, but its @BlindIndex does not. Set normalize: 'case' and run the backfill, or use a plain text column.";
  const { column } = index;
  const fits = isTextColumn(column) && !column.isArray && (Number(column.length) || Infinity) >= INDEX_LENGTH;
  if (fits && column.isNullable && column.isInsert && column.isUpdate && !column.transformer)
    return undefined;
  return `needs ${column.propertyPath} to be a plain, nullable text column of at least ${INDEX_LENGTH} characters: erasure clears it.`;
}

function searchProblem(
  metadata: EntityMetadata,
  { search, shape, isSerialized }: ProtectedColumn,
): string | undefined {
  if (!search) return undefined;
  if (isSerialized || shape !== 'text')
    return 'is @Searchable, which needs a single string in a text column.';
  const { connection } = metadata;
  if (connection.options.type === 'postgres' || isMysql(connection) || isSqlite(connection)) return undefined;
  return 'is @Searchable, which needs PostgreSQL, MySQL, MariaDB or SQLite.';
}

function subjectProblem({ subjects }: ProtectedColumn): string | undefined {
  const orphaned = subjects.find(({ column }) =>
    referencesFrom(column).some(({ onDelete }) => /^(SET NULL|DEFAULT)$/.test(onDelete ?? '')),
  );
  return (
    orphaned &&
    `would lose its subject, since ${orphaned.rule.label} is reset on delete. Use onDelete 'CASCADE' or 'RESTRICT'.`
  );
}

/** What the column refers to, by a relation or by `@ForeignKey`, and what the database does when that changes. */
export function referencesFrom(column: Column): { target?: Column; onDelete?: string; onUpdate?: string }[] {
  const { relationMetadata, referencedColumn, entityMetadata } = column;
  const declared = entityMetadata.foreignKeys
    .filter(({ columns }) => columns.includes(column))
    .map(({ columns, referencedColumns, onDelete, onUpdate }) => ({
      target: referencedColumns[columns.indexOf(column)],
      onDelete,
      onUpdate,
    }));
  return [
    ...declared,
    { target: referencedColumn, onDelete: relationMetadata?.onDelete, onUpdate: relationMetadata?.onUpdate },
  ];
}

export function uniqueKeysOf({ primaryColumns, uniques, indices }: EntityMetadata): Column[][] {
  return [
    primaryColumns,
    ...[...uniques, ...indices.filter(({ isUnique }) => isUnique)].map(({ columns }) => columns),
  ];
}
