import type { ColumnOptions, getMetadataArgsStorage } from 'typeorm';
import type { Class } from '../../support/values';
import { intercept } from './internals';

type Storage = ReturnType<typeof getMetadataArgsStorage>;
type ColumnArgs = Storage['columns'][number];

const defaults = new WeakMap<Storage, ColumnArgs[]>();

/**
 * Adds a column that yields to the user's own. A decorator cannot see the properties after it, so the choice is
 * made when TypeORM asks for a class's columns.
 */
export function addColumnUnlessDeclared(
  storage: Storage,
  target: Class,
  propertyName: string,
  options: ColumnOptions,
): void {
  const added = defaults.get(storage) ?? [];
  added.push({ target, propertyName, mode: 'regular', options });
  if (defaults.has(storage)) return;
  defaults.set(storage, added);
  intercept<Storage, [unknown], ColumnArgs[]>(storage, 'filterColumns', (self, original, [targets]) => {
    const columns = [...original.call(self, targets)];
    for (const column of added) {
      const isDeclared = columns.some(({ propertyName: name }) => name === column.propertyName);
      if (!isDeclared && [targets].flat().includes(column.target)) columns.push(column);
    }
    return columns;
  });
}
