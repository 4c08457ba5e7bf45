import type { DataSource, EntityMetadata } from 'typeorm';
import { ConfigurationException, ErrorCode } from '../../core';
import type { RecordCodec } from '../../core/spi';
import { SubjectRows } from '../subject-rows';
import { inDeletionOrder } from './deletion-order';
import type { ProtectedColumn } from './protected-entity';
import { describeRows } from './row-model';

/** Every entity that has a subject, in an order in which rows can be deleted. Throws for an unfit `@OnErasure`. */
export function subjectTablesOf(
  dataSource: DataSource,
  codec: RecordCodec,
  encryptedIn: (metadata: EntityMetadata) => readonly ProtectedColumn[],
): SubjectRows[] {
  const models = dataSource.entityMetadatas.flatMap(
    (metadata) => describeRows(metadata, codec.schema, encryptedIn(metadata)) ?? [],
  );
  const erasing = models.find(({ erasureRules }) => erasureRules.length > 0);
  if (erasing && !codec.hasLedger) {
    throw new ConfigurationException(
      ErrorCode.NotInAxonMode,
      `${erasing.metadata.name} has @OnErasure, which needs a ledger of erasures. layout: 'axon' has no place for one. Use the default layout.`,
    );
  }
  const retainedIn = (metadata: EntityMetadata): string | undefined =>
    encryptedIn(metadata).find(outlastsErasure)?.label;
  return inDeletionOrder(models, retainedIn).map((model) => new SubjectRows(dataSource, model));
}

function outlastsErasure({ plan }: ProtectedColumn): boolean {
  return plan.rules.some(({ layers }) => layers.some(({ retention }) => retention?.overridesErasure));
}
