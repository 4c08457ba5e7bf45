import { type Column, intercept, type Row } from '../seam/internals';
import { holderOf } from '../seam/virtual-columns';

const hidden = new WeakSet<Column>();

/** An index value tells who shares a value, and outlives redaction. Code can still read it, but no serializer finds it. */
export function hideProperty(holder: object | undefined, name: string): void {
  if (holder && Object.hasOwn(holder, name)) Object.defineProperty(holder, name, { enumerable: false });
}

/** Hides an index column in each entity that is given it, as by a generator that selects every column. */
export function hideInEntities(column: Column): void {
  if (hidden.has(column)) return;
  hidden.add(column);
  intercept<Column, [Row, unknown], void>(column, 'setEntityValue', (self, original, args) => {
    original.apply(self, args);
    hideProperty(holderOf(column, args[0]), column.propertyName);
  });
}
