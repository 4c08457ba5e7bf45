import type { EntityMetadata } from 'typeorm';
import { columnAt, holdersOf } from '../model/holders';
import { indexDeclarationsOf } from './blind-index';

/**
 * Moves unique constraints and indexes from an encrypted column to its blind index, where they mean something.
 * It runs on every data source, so that generated migrations agree with the application.
 */
export function moveConstraintsToIndexes(metadata: EntityMetadata): void {
  for (const holder of [metadata, ...metadata.childEntityMetadatas].flatMap(holdersOf)) {
    for (const declaration of indexDeclarationsOf(holder.type)) {
      const from = columnAt(metadata, holder, declaration.property);
      const to = columnAt(metadata, holder, declaration.column);
      if (!from || !to) continue;
      for (const constraint of [...metadata.uniques, ...metadata.indices]) {
        constraint.columns = constraint.columns.map((column) => (column === from ? to : column));
      }
    }
  }
}
