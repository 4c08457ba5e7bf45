import type { DataSource, EntityMetadata } from 'typeorm';
import { allowConvertedProperties } from '../core/spi';
import type { Class } from '../support/values';
import { addCiphertextChecks } from './model/ciphertext-checks';
import { hasTransformer, noteTransformers } from './model/converted-properties';
import { moveConstraintsToIndexes, withIndexColumns } from './model/index-columns';
import { tolerateKeptDefaults } from './model/kept-for-rollout';
import { hasPersonalProperties } from './model/personal-columns';
import { mayReachPersonalData } from './query/catalog';
import { claimedProtectionOf, protectionOf } from './registry';
import { completeTokenColumns } from './search/token-columns';
import type { Hooks, Router } from './seam/hooks';
import { install, prototypesOf } from './seam/install';
import { dataSourceOf } from './seam/internals';
import { decoratedColumns, watchEntities } from './seam/watch-entities';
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
    dataSource.entityMetadatas.forEach(completeConstraints);
    return protectionOf(dataSource)?.opened();
  },
  closed: (dataSource) => protectionOf(dataSource)?.closed(),
};

function isConverted(type: Class, property: string): boolean {
  return hasTransformer(type, property, decoratedColumns());
}

/** Gives a table the constraints that the decorators ask for. Doing so again changes nothing. */
export function completeConstraints(metadata: EntityMetadata): void {
  moveConstraintsToIndexes(metadata);
  tolerateKeptDefaults(metadata);
  completeTokenColumns(metadata);
  addCiphertextChecks(metadata);
}

/** From here on, every query of this data source's copy of TypeORM is protected or, if it touches personal data, refused. */
export function guardCopyOf(dataSource: DataSource): void {
  install(prototypesOf(dataSource), router);
}

/**
 * Guards each copy of TypeORM as soon as it builds a decorated entity, and gives every data source the same index
 * columns and constraints. Each entry point of the package calls it, so no import or module can be forgotten.
 */
export function guardTypeOrm(): void {
  allowConvertedProperties(isConverted);
  watchEntities({
    columnsOf(declared, classes): typeof declared {
      noteTransformers(declared);
      return withIndexColumns(declared, classes);
    },
    isWatched: hasPersonalProperties,
    building(metadata: EntityMetadata): void {
      guardCopyOf(metadata.connection);
      // TypeORM builds the constraints next, and its caller goes on only in a later microtask than this one.
      queueMicrotask(() => completeConstraints(metadata));
    },
  });
}
