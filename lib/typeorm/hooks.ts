import type { EntityMetadata } from 'typeorm';
import { moveConstraintsToIndexes } from './blind-index/constraints';
import { IndexParameter } from './blind-index/index-hasher';
import { hasPersonalData } from './model/holders';
import type { Protection } from './protection';
import { conditionOn } from './query/conditions';
import { checkFragments } from './query/sql-guard';
import { EntityRead } from './read/entity-read';
import { claim, protections, requireProtection } from './registry';
import { readingThrough } from './seam/entity-reader';
import type { Hooks } from './seam/install';
import { type Builder, dataSourceOf, mainMetadataOf, someAlias } from './seam/internals';
import { checkRendering, checkSoftDeletion, writeProtected } from './write/write';

const decorated = new WeakMap<EntityMetadata, boolean>();

function isDecorated(metadata: EntityMetadata): boolean {
  let answer = decorated.get(metadata);
  if (answer === undefined) decorated.set(metadata, (answer = hasPersonalData(metadata)));
  return answer;
}

/** The protection of the builder's data source, if the builder touches personal data. */
function protectionFor(builder: Builder): Protection | undefined {
  return someAlias(builder, isDecorated) ? claim(dataSourceOf(builder)) : undefined;
}

function protectionForWriting(builder: Builder): Protection | undefined {
  const metadata = mainMetadataOf(builder);
  const dataSource = dataSourceOf(builder);
  if (!metadata || !isDecorated(metadata)) return protections.get(dataSource);
  return protections.get(dataSource) ?? requireProtection(dataSource, `The data source of ${metadata.name}`);
}

/** Routes each of TypeORM's entry points to the part that handles it. */
export const hooks: Hooks = {
  metadataBuilt(dataSource): void {
    dataSource.entityMetadatas.forEach(moveConstraintsToIndexes);
    protections.get(dataSource)?.check();
  },

  prepare(builder): Promise<void> | undefined {
    const protection = protections.get(dataSourceOf(builder));
    if (!protection?.hasIndexes || protection.hasher.isReady) return undefined;
    const { parameters, onUpdate } = builder.expressionMap;
    const needsSecret =
      Boolean(onUpdate) || Object.values(parameters).some((value) => value instanceof IndexParameter);
    return needsSecret ? protection.encrypter.codec.keys.open() : undefined;
  },

  write(builder, proceed): Promise<unknown> {
    const protection = protectionForWriting(builder);
    const entity = protection?.entityOf(mainMetadataOf(builder));
    return protection && entity ? writeProtected(protection, entity, builder, proceed) : proceed(builder);
  },

  renderWrite(builder): void {
    const protection = protectionForWriting(builder);
    if (protection) checkRendering(protection, builder);
  },

  renderConditions(builder): void {
    const protection = protectionFor(builder);
    if (!protection) return;
    checkFragments(protection, builder);
    checkSoftDeletion(protection, builder);
  },

  predicate(builder, aliasPath, value): string | undefined {
    const protection = protections.get(dataSourceOf(builder)) ?? protectionFor(builder);
    return protection && conditionOn(protection, builder, aliasPath, value);
  },

  parameters(builder, parameters): unknown[] {
    const protection = protections.get(dataSourceOf(builder));
    if (!protection?.hasIndexes) return parameters;
    return parameters.map((value) =>
      value instanceof IndexParameter ? value.hashWith(protection.hasher) : value,
    );
  },

  read(builder, proceed): ReturnType<typeof proceed> {
    const protection = protectionFor(builder);
    if (!protection) return proceed(builder);
    const read = new EntityRead(protection, builder.expressionMap.joinAttributes.length > 0);
    return proceed(readingThrough(builder, read)).then(({ raw, entities }) => ({
      raw: read.raw ?? raw,
      entities,
    }));
  },
};
