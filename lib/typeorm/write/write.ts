import type { EntityMetadata, InsertResult, QueryRunner, UpdateResult } from 'typeorm';
import type { RecordCodec } from '../../core/spi';
import { isObject, toArray } from '../../support/values';
import { refused } from '../errors';
import { dateColumnsOf, type ProtectedEntity } from '../model/protected-entity';
import type { Protection } from '../protection';
import { announce } from '../seam/entity-events';
import { transformTo } from '../seam/boxed-values';
import {
  type Builder,
  dataSourceOf,
  type InsertBuilder,
  internalsOf,
  mainMetadataOf,
  type Row,
  type UpdateBuilder,
  viewOf,
} from '../seam/internals';
import { inTransaction, withRunner } from '../transactions';
import { isApproved } from './approved';
import { ProtectedInsert } from './insert';
import { refuseCopies } from './subscriber-copies';
import { ProtectedUpdate } from './update';
import { makesTokens, withTokens } from './with-tokens';

function valueSetsOf({ expressionMap: { valuesSet } }: Builder): Row[] {
  return toArray<unknown>(valuesSet).filter(isObject) as Row[];
}

/** Runs an insert or an update of a protected entity. Listeners are called here, so that they see clear objects. */
export function writeProtected(
  protection: Protection,
  entity: ProtectedEntity,
  builder: Builder,
  execute: (builder: Builder) => Promise<unknown>,
): Promise<unknown> {
  const valueSets = valueSetsOf(builder);
  const { queryType, callListeners, useTransaction } = builder.expressionMap;
  if (valueSets.length === 0 || isInsertFromSelect(builder)) return execute(builder);
  return withRunner(dataSourceOf(builder), internalsOf(builder).queryRunner, (runner) => {
    const isInsert = queryType === 'insert';
    const broadcast = (when: 'Before' | 'After'): Promise<unknown> | undefined =>
      callListeners
        ? announce(runner, `${when}${isInsert ? 'Insert' : 'Update'}`, entity.metadata, valueSets)
        : undefined;
    const send = (codec: RecordCodec, sender: QueryRunner): Promise<unknown> =>
      isInsert
        ? new ProtectedInsert(
            codec,
            entity,
            builder as InsertBuilder,
            sender,
            execute as () => Promise<InsertResult>,
          ).run(valueSets)
        : new ProtectedUpdate(
            codec === protection.codec ? protection : viewOf(protection, { codec }),
            entity,
            builder as UpdateBuilder,
            sender,
            execute as () => Promise<UpdateResult>,
          ).run();
    const write = async (): Promise<unknown> => {
      await broadcast('Before');
      const result = await protection.model.rollouts.writing(entity, builder, valueSets, runner, () =>
        makesTokens(entity, valueSets, isInsert)
          ? withTokens(protection.codec, entity, runner, send)
          : send(protection.codec, runner),
      );
      await broadcast('After');
      return result;
    };
    return useTransaction ? inTransaction(runner, write) : write();
  });
}

/** Throws if SQL is about to be made from values that were not encrypted, as in a CTE or `getQueryAndParameters`. */
export function checkRendering(protection: Protection, builder: Builder): void {
  const metadata = mainMetadataOf(builder);
  const valueSets = valueSetsOf(builder);
  if (metadata) checkPlainColumns(protection, metadata, valueSets);
  refuseCopies(builder, valueSets);
  if (!metadata) return;
  const entity = protection.model.entityOf(metadata);
  if (builder.expressionMap.queryType === 'update') {
    // An entity's own subject is compared with what is stored, so that setting the same id is no change.
    protection.model.refuseCascadeFrom(
      (column) =>
        metadata.columns.includes(column) &&
        !entity?.subjectColumns.includes(column) &&
        column.getEntityValue(valueSets[0]) !== undefined,
    );
  }
  if (!entity || isApproved(builder)) return;
  if (isInsertFromSelect(builder)) {
    const inserted = internalsOf(builder).getInsertedColumns();
    const { onUpdate } = builder.expressionMap;
    const target = entity.columns.find(({ column }) => inserted.includes(column) || onUpdate);
    if (target)
      throw refused(
        target.label,
        'is encrypted, so it cannot be filled by a SELECT. Load the rows and insert them.',
      );
  }
  const isUpdate = builder.expressionMap.queryType === 'update';
  const changesSubjects = isUpdate || Boolean(builder.expressionMap.onUpdate);
  const guarded = [
    ...entity.columns.map(({ column }) => column),
    ...(changesSubjects ? [...entity.subjectColumns, ...dateColumnsOf(entity.columns)] : []),
  ];
  const column = guarded.find((candidate) =>
    valueSets.some((valueSet) => candidate.getEntityValue(valueSet) !== undefined),
  );
  if (column) {
    throw refused(
      `${metadata.name}.${column.propertyPath}`,
      'is protected only when its own builder is executed, not in a CTE or through getQuery(). Call execute().',
    );
  }
}

/** A decorated object in an undecorated JSON or transformed column, such as an event in an outbox, must already be encrypted. */
function checkPlainColumns(
  { codec, model }: Protection,
  metadata: EntityMetadata,
  valueSets: readonly Row[],
): void {
  for (const column of model.plainObjectColumnsOf(metadata)) {
    for (const valueSet of valueSets) {
      const field = codec.clearFieldStoredBy(column.getEntityValue(valueSet), (given) =>
        transformTo(column, given),
      );
      if (field === undefined) continue;
      throw refused(
        `${column.entityMetadata.name}.${column.propertyPath}`,
        `would store ${field} unencrypted. Use a JSON column with @DeepPersonalData(), or encrypt the value first.`,
      );
    }
  }
}

/** TypeORM merges what a soft delete returns into the entities that it was given. */
export function checkSoftDeletion(protection: Protection, builder: Builder): void {
  const { queryType, whereEntities, returning, updateEntity } = builder.expressionMap;
  if (!/^(soft-delete|restore)$/.test(queryType) || whereEntities.length === 0 || !returning || !updateEntity)
    return;
  const entity = protection.model.entityOf(mainMetadataOf(builder));
  if (entity)
    throw refused(
      entity.metadata.name,
      'would get ciphertext from returning(). Use where() in place of whereEntity().',
    );
}

function isInsertFromSelect({ expressionMap }: Builder): boolean {
  return 'insertFromSelect' in expressionMap && Boolean(expressionMap.insertFromSelect);
}
