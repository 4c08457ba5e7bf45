import type { DataSource, EntityMetadata } from 'typeorm';
import { moveConstraintsToIndexes, withIndexColumns } from './model/index-columns';
import { hasPersonalProperties } from './model/personal-columns';
import { mayReachPersonalData } from './query/catalog';
import { claimedProtectionOf, protectionOf } from './registry';
import type { Hooks, Router } from './seam/hooks';
import { install, prototypesOf } from './seam/install';
import { dataSourceOf } from './seam/internals';
import { watchEntities } from './seam/watch-entities';
import { refusals } from './unprotected';

const router: Router = {
  hooksFor(builder): Hooks | undefined {
    const dataSource = dataSourceOf(builder);
    return (
      protectionOf(dataSource) ??
      (mayReachPersonalData(builder) ? (claimedProtectionOf(dataSource) ?? refusals) : undefined)
    );
  },
  opened(dataSource): Promise<void> | undefined {
    dataSource.entityMetadatas.forEach(moveConstraintsToIndexes);
    return protectionOf(dataSource)?.opened();
  },
  closed: (dataSource) => protectionOf(dataSource)?.closed(),
};

/** From here on, every query of this data source's copy of TypeORM is protected or, if it touches personal data, refused. */
export function guardCopyOf(dataSource: DataSource): void {
  install(prototypesOf(dataSource), router);
}

/**
 * Guards each copy of TypeORM as soon as it builds a decorated entity, and gives every data source the same index
 * columns and constraints. Each entry point of the package calls it, so no import or module can be forgotten.
 */
export function guardTypeOrm(): void {
  watchEntities({
    columnsOf: withIndexColumns,
    isWatched: hasPersonalProperties,
    building(metadata: EntityMetadata): void {
      guardCopyOf(metadata.connection);
      // TypeORM builds the constraints next, and its caller goes on only in a later microtask than this one.
      queueMicrotask(() => moveConstraintsToIndexes(metadata));
    },
  });
}
