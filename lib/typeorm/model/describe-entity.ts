import type { EntityMetadata } from 'typeorm';
import { ConfigurationException, ErrorCode } from '../../core';
import {
  indexDeclarationsOf,
  type PropertyPlan,
  type RecordCodec,
  type Schema,
  searchDeclarationsOf,
  type SubjectRule,
} from '../../core/spi';
import { lineageOf } from '../../support/values';
import { unfitColumn } from '../errors';
import { transformFrom, withoutTransformer } from '../seam/boxed-values';
import type { Column } from '../seam/internals';
import { storedTokens } from '../search/token-columns';
import { isMysql } from '../sql';
import { checkCiphertextOnly, checkColumn, uniqueKeysOf } from './column-checks';
import { capacityOf, shapeOf, typeOf, withinCapacity } from './column-types';
import { columnAt, type Holder, holdersOf } from './holders';
import {
  type IndexColumn,
  type ProtectedColumn,
  type ProtectedEntity,
  type SubjectColumn,
  subjectColumnsOf,
} from './protected-entity';
import { retentionDatesOf } from './retention-dates';
import { clearField } from './subject-values';

/** Matches an entity's decorators to its columns. Throws if one cannot be protected. */
export function describeEntity(metadata: EntityMetadata, codec: RecordCodec): ProtectedEntity | undefined {
  // With single-table inheritance, a parent's queries also reach its children's columns.
  const members = [metadata, ...metadata.childEntityMetadatas].map((member) => ({
    member,
    own: ownColumnsOf(member, codec),
  }));
  const byName = new Map<string, ProtectedColumn>();
  for (const column of members.flatMap(({ own }) => own)) {
    const name = column.column.databaseName;
    for (const { member, own } of members) {
      const twin = own.find((other) => other.column.databaseName === name);
      if (twin ? signatureOf(twin) !== signatureOf(column) : declaresColumn(member, name)) {
        throw unfitColumn(
          column.label,
          `shares its column with ${member.name}, which protects it differently. Give both the same decorators and subject.`,
        );
      }
    }
    if (!byName.has(name)) byName.set(name, column);
  }
  const columns = [...byName.values()];
  checkCiphertextOnly(metadata, columns, codec);
  return columns.length > 0 ? { metadata, columns, subjectColumns: subjectColumnsOf(columns) } : undefined;
}

function ownColumnsOf(metadata: EntityMetadata, codec: RecordCodec): ProtectedColumn[] {
  const shared = new Map<string, readonly SubjectColumn[]>();
  return holdersOf(metadata).flatMap((holder) => {
    const properties = codec.schema.planOf(holder.type)?.properties ?? [];
    const searchables = searchDeclarationsOf(holder.type);
    const stray = [...indexDeclarationsOf(holder.type), ...searchables].find(
      ({ property }) => !properties.some((plan) => plan.property === property),
    );
    if (stray)
      throw unfitColumn(
        `${metadata.name}.${holder.path}${stray.property}`,
        `has a @${'decorator' in stray ? stray.decorator : 'Searchable'} but is not encrypted. Add @PersonalData().`,
      );

    return properties.flatMap((plan): ProtectedColumn[] => {
      const path = holder.path + plan.property;
      const label = `${metadata.name}.${path}`;
      const column = storageColumnOf(metadata, holder, plan, label);
      const layers = plan.rules.flatMap((rule) => rule.layers);
      if (!column || (plan.values !== 'deep' && !layers.some(({ group }) => isSelected(codec, group))))
        return [];
      const shape = shapeOf(column);
      if (!shape) {
        throw unfitColumn(
          label,
          `is a ${typeOf(column)} column, which cannot hold ciphertext. Use a text, binary or JSON column, with @SerializedPersonalData if the value is not a string.`,
        );
      }
      const found = subjectsOf(metadata, holder, plan, codec, label);
      const identity = found
        .map(({ rule, column }) =>
          JSON.stringify([rule.group, rule.prefix, rule.formerPrefixes, column.propertyPath]),
        )
        .join();
      const subjects = shared.get(identity) ?? found;
      shared.set(identity, subjects);
      const { driver } = metadata.connection;
      const bare = withoutTransformer(column);
      const indexes = indexColumnsOf(metadata, holder, plan.property);
      const described: ProtectedColumn = {
        column,
        plan,
        label,
        path,
        shape,
        subjects,
        dates: retentionDatesOf(metadata, holder, plan, label),
        name: column.databaseName,
        isSerialized: column.propertyName !== plan.property,
        capacity: capacityOf(column, isMysql(metadata.connection)),
        indexes,
        rollout: codec.rolloutOf(plan),
        isNullable: column.isNullable,
        index: indexes.find(({ decorator }) => decorator === 'BlindIndex'),
        search: searchables.find(({ property }) => property === plan.property),
        fromStored: (raw): unknown => driver.prepareHydratedValue(raw, bare),
        toStored: (value) => withinCapacity(described, driver.preparePersistentValue(value, bare)),
        toApplication: (clear) => transformFrom(column, clear),
      };
      checkColumn(metadata, described);
      return [described];
    });
  });
}

/** `undefined` for a property that is not stored in this table: a relation, an embedded object, or a transient. */
function storageColumnOf(
  metadata: EntityMetadata,
  holder: Holder,
  plan: PropertyPlan,
  label: string,
): Column | undefined {
  const column = columnAt(metadata, holder, plan.property);
  const storage = plan.rules.at(0)?.storage;
  if (storage) {
    const storageColumn = columnAt(metadata, holder, storage.property);
    if (column || !storageColumn)
      throw unfitColumn(label, `is serialized. Put @Column on ${storage.property}, and not on it.`);
    return storageColumn;
  }
  const path = holder.path + plan.property;
  const isNested = metadata.hasRelationWithPropertyPath(path) || metadata.hasEmbeddedWithPropertyPath(path);
  if (isNested && plan.values !== 'deep')
    throw unfitColumn(label, 'is a relation or an embedded object. Decorate the properties of its class.');
  const embedded = metadata.findEmbeddedWithPropertyPath(path);
  if (embedded && typeof embedded.type !== 'function')
    throw unfitColumn(
      label,
      "is embedded by an EntitySchema that names no class, so its decorators cannot be found. Set that schema's target.",
    );
  const hasSetter = lineageOf(holder.type).some(
    (type) => Object.getOwnPropertyDescriptor(type.prototype, plan.property)?.set !== undefined,
  );
  if (!column && !isNested && hasSetter)
    throw unfitColumn(label, 'is an accessor and not a column. Decorate the column that it writes to.');
  return isNested ? undefined : column;
}

function subjectsOf(
  metadata: EntityMetadata,
  holder: Holder,
  plan: PropertyPlan,
  codec: RecordCodec,
  label: string,
): SubjectColumn[] {
  const needed = new Set(plan.rules.flatMap(({ layers }) => layers.map(({ group }) => group)));
  for (const { group } of plan.keySubjects) needed.delete(group);
  const nearest = new Map<string, SubjectColumn>();
  for (let at: Holder | undefined = holder; at; at = at.above) {
    for (const rule of codec.schema.planOf(at.type)?.subjects ?? []) {
      const mayBeUsed = plan.values === 'deep' || needed.has(rule.group);
      if (mayBeUsed && !nearest.has(rule.group))
        nearest.set(rule.group, { rule, ...clearField(subjectColumnOf(codec.schema, metadata, at, rule)) });
    }
  }
  const missing = [...needed].find((group) => isSelected(codec, group) && !nearest.has(group));
  if (missing === undefined) return [...nearest.values()];
  throw new ConfigurationException(
    ErrorCode.NoSubjectDeclared,
    `${label} has no subject${missing && ` for the group "${missing}"`}. Put @DataSubjectId on a column or a relation of ${metadata.name}.`,
  );
}

/** Throws if the subject is not stored in this table, or would give another key than the entity that it refers to. */
export function subjectColumnOf(
  schema: Schema,
  metadata: EntityMetadata,
  holder: Holder,
  subject: SubjectRule,
): Column {
  const { property, label } = subject;
  const joinColumns = metadata.findRelationWithPropertyPath(holder.path + property)?.joinColumns;
  const column =
    joinColumns?.length === 1
      ? joinColumns[0]
      : joinColumns
        ? undefined
        : columnAt(metadata, holder, property);
  if (!column || column.isVirtualProperty) {
    throw unfitColumn(
      label,
      'is the subject, but is not stored in this table. Use a column, or a relation with one join column.',
    );
  }
  const { referencedColumn: referenced } = column;
  const theirs = referenced && schema.planOf(referenced.entityMetadata.target as Holder['type'])?.subjects;
  if (referenced && theirs?.length && !theirs.some((rule) => rule.property === referenced.propertyName)) {
    throw unfitColumn(
      label,
      `refers to ${referenced.propertyPath}, which is not that entity's subject id, so erasure would miss this row. Join on the subject id.`,
    );
  }
  schema.requirePrefixOf(theirs?.filter((rule) => rule.property === referenced?.propertyName) ?? [], subject);
  return column;
}

function indexColumnsOf(metadata: EntityMetadata, holder: Holder, property: string): IndexColumn[] {
  const declarations = indexDeclarationsOf(holder.type).filter((index) => index.property === property);
  return declarations.map((declaration) => {
    const { decorator } = declaration;
    const column = columnAt(metadata, holder, declaration.column);
    if (!column)
      throw unfitColumn(
        `${metadata.name}.${property}`,
        `has a @${decorator}, but ${declaration.column} is not a column. Declare it.`,
      );
    return {
      column,
      decorator,
      name: column.databaseName,
      scheme: declaration.schemeFor(`${metadata.tableName}.${column.databaseName}`),
      isUnique: uniqueKeysOf(metadata).some((key) => key.includes(column)),
      uniqueWith: wholeUniqueKeysOf(metadata)
        .filter((key) => key.includes(column))
        .map((key) => key.filter((other) => other !== column).map(({ databaseName }) => databaseName)),
      toStored: (token) => storedTokens(column, token),
    };
  });
}

/** Only the database knows which rows a partial index covers. */
function wholeUniqueKeysOf(metadata: EntityMetadata): Column[][] {
  const partial = metadata.indices.filter(({ where }) => where).map(({ columns }) => columns);
  return uniqueKeysOf(metadata).filter((key) => !partial.includes(key));
}

function isSelected({ groups }: RecordCodec, group: string): boolean {
  return groups?.has(group) ?? true;
}

function declaresColumn(member: EntityMetadata, name: string): boolean {
  const lineage: unknown[] = lineageOf(member.target as Holder['type']);
  const isLeaf = member.childEntityMetadatas.length === 0;
  return member.columns.some(
    ({ databaseName, target }) => databaseName === name && (isLeaf || lineage.includes(target)),
  );
}

function signatureOf({ plan, subjects, indexes, search }: ProtectedColumn): string {
  return JSON.stringify([
    plan.scope,
    plan.rollout,
    plan.rules.map(({ layers }) =>
      layers.map(({ group, context, retention }) => [group, context, retention]),
    ),
    subjects
      .map(({ rule, column }) => [rule.group, rule.prefix, rule.formerPrefixes, column.databaseName])
      .sort(),
    indexes.map(({ scheme }) => scheme.name),
    search && [search.maxRows, search.collation],
  ]);
}
