import type { InsertResult, UpdateResult } from 'typeorm';
import { isObject } from '../../core/objects';
import { refused } from '../errors';
import type { ProtectedEntity } from '../model/protected-entity';
import type { Protection } from '../protection';
import {
  type Builder,
  type InsertBuilder,
  internalsOf,
  mainMetadataOf,
  type Row,
  type UpdateBuilder,
} from '../seam/internals';
import { inTransaction, withRunner } from '../transactions';
import { isApproved } from './approved';
import { ProtectedInsert } from './insert';
import { checkPlainJsonColumns } from './json-checks';
import { ProtectedUpdate } from './update';

export function valueSetsOf({ expressionMap: { valuesSet } }: Builder): Row[] {
  return [valuesSet].flat().filter(isObject) as Row[];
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
  return withRunner(protection.dataSource, internalsOf(builder).queryRunner, (runner) => {
    const isInsert = queryType === 'insert';
    const broadcast = async (when: 'Before' | 'After'): Promise<void> => {
      const { broadcaster } = runner;
      const { metadata } = entity;
      if (!callListeners) return;
      for (const valueSet of valueSets) {
        if (isInsert) await broadcaster.broadcast(`${when}Insert`, metadata, valueSet);
        else await broadcaster.broadcast(`${when}Update`, metadata, valueSet);
      }
    };
    const write = async (): Promise<unknown> => {
      await broadcast('Before');
      const result = isInsert
        ? await new ProtectedInsert(
            protection,
            entity,
            builder as InsertBuilder,
            runner,
            execute as () => Promise<InsertResult>,
          ).run(valueSets)
        : await new ProtectedUpdate(
            protection,
            entity,
            builder as UpdateBuilder,
            runner,
            execute as () => Promise<UpdateResult>,
          ).run();
      await broadcast('After');
      return result;
    };
    return useTransaction ? inTransaction(runner, write) : write();
  });
}

/** Throws if SQL is about to be made from values that were not encrypted, as in a CTE or `getQueryAndParameters`. */
export function checkRendering(protection: Protection, builder: Builder): void {
  const metadata = mainMetadataOf(builder);
  if (!metadata) return;
  const valueSets = valueSetsOf(builder);
  checkPlainJsonColumns(
    protection.plainJsonColumnsOf(metadata),
    valueSets,
    protection.encrypter.settings.groups,
  );
  const entity = protection.entityOf(metadata);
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
    ...(changesSubjects ? entity.subjectColumns : []),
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

function isInsertFromSelect({ expressionMap }: Builder): boolean {
  return Boolean(expressionMap.insertFromSelect);
}
