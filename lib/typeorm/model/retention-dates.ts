import { isDate } from 'node:util/types';
import type { EntityMetadata } from 'typeorm';
import type { PropertyPlan } from '../../core/spi';
import { refused, unfitColumn } from '../errors';
import type { Column } from '../seam/internals';
import { columnAt, type Holder } from './holders';
import type { DateColumn } from './protected-entity';
import { clearField } from './subject-values';

/** The columns at which a property's retention periods start. Throws if one could change unseen. */
export function retentionDatesOf(
  metadata: EntityMetadata,
  holder: Holder,
  plan: PropertyPlan,
  label: string,
): DateColumn[] | undefined {
  const properties = new Set(
    plan.rules.flatMap(({ layers }) => layers.flatMap(({ retention }) => retention?.from ?? [])),
  );
  if (properties.size === 0) return undefined;
  return [...properties].map((property) => {
    const column = columnAt(metadata, holder, property);
    if (!column || column.isVirtualProperty || column.relationMetadata)
      throw unfitColumn(
        label,
        `is kept from ${property}, which is not a column. Name a date column of its class.`,
      );
    if (column.isUpdateDate || column.isDeleteDate || column.onUpdate || column.asExpression)
      throw unfitColumn(
        label,
        `is kept from ${property}, which TypeORM or the database changes by itself. Name a date column that your code sets.`,
      );
    return { property, ...clearField(column) };
  });
}

/** The date as it will be read back. A column of whole days takes its day from the local time zone. */
export function writtenDate(column: Column, value: unknown): unknown {
  if (typeof value === 'function')
    throw refused(
      `${column.entityMetadata.name}.${column.propertyPath}`,
      'starts a retention period, so it cannot be set by SQL. Pass the date itself.',
    );
  if (column.type !== 'date' || !isDate(value) || Number.isNaN(value.getTime())) return value;
  const { driver } = column.entityMetadata.connection;
  return driver.prepareHydratedValue(driver.preparePersistentValue(value, column), column);
}

const PRESENT_TIME =
  /^(now|current_timestamp|current_date|localtimestamp)(\(\d?\))?$|^date(time)?\('now'\)$/i;

/** What the database gives a row that is inserted without the date. It is `undefined` if that cannot be known. */
export function defaultDateOf({ isCreateDate, default: fallback }: Column): unknown {
  if (typeof fallback !== 'function') return isCreateDate ? new Date() : fallback;
  return isCreateDate || PRESENT_TIME.test(fallback().trim()) ? new Date() : undefined;
}

export function isSameDate(a: unknown, b: unknown): boolean {
  return isDate(a) && isDate(b) ? a.getTime() === b.getTime() : (a ?? null) === (b ?? null);
}
