import type { getMetadataArgsStorage } from 'typeorm';
import { type Class, lineageOf } from '../../support/values';

type ColumnArgs = ReturnType<typeof getMetadataArgsStorage>['columns'][number];

/** An EntitySchema's columns are in no global list, and are seen only when a data source asks for them. */
const seen = new WeakMap<object, Set<string>>();

export function noteTransformers(columns: readonly ColumnArgs[]): void {
  for (const { target, propertyName, options } of columns) {
    if (options.transformer && typeof target === 'function')
      seen.set(target, (seen.get(target) ?? new Set<string>()).add(propertyName));
  }
}

/** Whether the property's column has a transformer, whose result is what gets encrypted. */
export function hasTransformer(type: Class, property: string, decorated: readonly ColumnArgs[]): boolean {
  const lineage: unknown[] = lineageOf(type);
  return (
    lineageOf(type).some((ancestor) => seen.get(ancestor)?.has(property)) ||
    // The decorators may be on a base class whose subclass declares the column.
    decorated.some(
      ({ target, propertyName, options }) =>
        propertyName === property &&
        options.transformer &&
        (lineage.includes(target) || (typeof target === 'function' && target.prototype instanceof type)),
    )
  );
}
