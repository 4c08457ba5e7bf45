import { isPromise } from 'node:util/types';
import type { EntityMetadata } from 'typeorm';
import { isObject } from '../../support/values';
import { refused } from '../errors';
import type { ProtectedEntity } from '../model/protected-entity';
import { Boxed } from '../seam/boxed-values';
import type { Column, Row } from '../seam/internals';
import { holderOf } from '../seam/virtual-columns';

type Holder = Pick<EntityMetadata, 'columns' | 'embeddeds' | 'relations'>;

/** A copy that can be changed, embedded objects included. An insert also reads accessors and lazy relations. */
export function copyValueSet(
  { columns, embeddeds, relations }: Holder,
  source: Row,
  isForInsert: boolean,
): Row {
  const copy = { ...source };
  if (isForInsert) {
    const isHere = (member: { embeddedMetadata?: object }): boolean =>
      !member.embeddedMetadata || !embeddeds.length || !isInside(member, embeddeds);
    for (const column of columns) {
      if (!column.isVirtual && !(column.propertyName in copy) && isHere(column))
        copy[column.propertyName] = source[column.propertyName];
    }
    for (const relation of relations) {
      const name = relation.isLazy ? `__${relation.propertyName}__` : relation.propertyName;
      if (relation.isWithJoinColumn && isHere(relation) && source[name] !== undefined)
        copy[name] = source[name];
    }
  }
  for (const embedded of embeddeds) {
    const nested = isForInsert ? source[embedded.propertyName] : copy[embedded.propertyName];
    if (isObject(nested)) copy[embedded.propertyName] = copyValueSet(embedded, nested as Row, isForInsert);
  }
  return copy;
}

function isInside(
  { embeddedMetadata }: { embeddedMetadata?: object },
  embeddeds: Holder['embeddeds'],
): boolean {
  return embeddeds.some(
    (embedded) => embedded === embeddedMetadata || isInside({ embeddedMetadata }, embedded.embeddeds),
  );
}

/** TypeORM writes NULL for `{ 'address.street': x }` and `{ customer: { id: undefined } }`, unseen by the rest. */
export function refuseAccidentalNulls(
  { metadata, columns, subjectColumns }: ProtectedEntity,
  valueSet: Row,
): void {
  for (const column of [...columns.map((target) => target.column), ...subjectColumns]) {
    const { propertyPath, relationMetadata: relation, referencedColumn } = column;
    const related = relation && holderOf(column, valueSet)?.[relation.propertyName];
    const lacksId =
      isObject(related) && !isPromise(related) && referencedColumn?.getEntityValue(related) === undefined;
    const paths = [propertyPath, `${propertyPath}.${referencedColumn?.propertyPath}`];
    if (lacksId || paths.some((path) => path.includes('.') && path in valueSet))
      throw refused(
        `${metadata.name}.${propertyPath}`,
        'would become NULL. Nest the value in objects, with the id of a relation.',
      );
  }
}

export function setValue(valueSet: Row, column: Column, value: unknown): void {
  let holder = valueSet;
  for (const name of column.embeddedMetadata?.parentPropertyNames ?? [])
    holder = (holder[name] ??= {}) as Row;
  holder[column.propertyName] = value;
}

/** MySQL assigns from left to right, and a later expression sees the earlier results. */
export function assignFirst(valueSet: Row, { embeddedMetadata, propertyName }: Column): void {
  let holder = valueSet;
  for (const name of [...(embeddedMetadata?.parentPropertyNames ?? []), propertyName]) {
    for (const [other, value] of Object.entries(holder)) {
      if (other !== name && Reflect.deleteProperty(holder, other)) holder[other] = value;
    }
    holder = holder[name] as Row;
  }
}

/** Takes every clear value and index value out, and puts the given raw values in. */
export function replaceProtected(
  { columns }: ProtectedEntity,
  valueSet: Row,
  raw: ReadonlyMap<Column, unknown>,
): Row {
  for (const { column, plan, indexes } of columns) {
    const holder = holderOf(column, valueSet);
    for (const name of holder
      ? [plan.property, column.propertyName, ...indexes.map((index) => index.column.propertyName)]
      : []) {
      if (holder?.[name] !== undefined) holder[name] = undefined;
      // An update takes an embedded object's undefined properties for NULL.
      if (column.embeddedMetadata) Reflect.deleteProperty(holder as Row, name);
    }
  }
  for (const [column, value] of raw) setValue(valueSet, column, new Boxed(value));
  return valueSet;
}

/** Removes from what the database returned all that must not reach an entity. `keep` spares a column's default. */
export function dropCiphertext(
  { columns }: ProtectedEntity,
  generated: Row | undefined,
  keep?: (column: Column) => boolean,
): void {
  for (const { column, plan, indexes } of columns) {
    const holder = holderOf(column, generated);
    if (!holder || keep?.(column)) continue;
    for (const name of [
      plan.property,
      column.propertyName,
      ...indexes.map((index) => index.column.propertyName),
    ])
      Reflect.deleteProperty(holder, name);
  }
}
