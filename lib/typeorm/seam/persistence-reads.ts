import type { FindManyOptions } from 'typeorm';
import type { SelectBuilder } from './internals';

/** Whether this is how `save` and `remove` load the rows that they are about to overwrite or delete. */
export function isReadBeforeWrite(builder: SelectBuilder): boolean {
  const { findOptions } = builder as unknown as { findOptions?: FindManyOptions };
  const relationIds = findOptions?.loadRelationIds;
  return (
    typeof relationIds === 'object' &&
    relationIds.disableMixedMap === true &&
    Object.keys(findOptions ?? {}).join() === 'loadEagerRelations,loadRelationIds,withDeleted' &&
    builder.expressionMap.wheres.length === 1
  );
}
