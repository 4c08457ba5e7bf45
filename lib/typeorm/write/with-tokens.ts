import type { QueryRunner } from 'typeorm';
import type { RecordCodec } from '../../core/spi';
import { dateColumnsOf, type ProtectedEntity } from '../model/protected-entity';
import { moveTokens } from '../move-tokens';
import type { Column, Row } from '../seam/internals';
import { asOneWrite } from '../transactions';
import { inTurn } from './turns';

type Write<T> = (codec: RecordCodec, runner: QueryRunner) => Promise<T>;

/** Whether a write may make index tokens. One that makes none must not need the key store for them. */
export function makesTokens(entity: ProtectedEntity, valueSets: readonly Row[], isInsert: boolean): boolean {
  const isSet = (column: Column): boolean => valueSets.some((row) => column.getEntityValue(row) != null);
  const indexed = entity.columns.filter(({ indexes }) => indexes.length > 0);
  // A transformer may turn nothing into a value.
  const isTransformed = (column: Column): boolean =>
    Boolean(column.transformer) && (isInsert || column.getEntityValue(valueSets[0]) === null);
  if (indexed.some(({ column }) => isSet(column) || isTransformed(column))) return true;
  // A row that moves to another subject or end date is encrypted and indexed again.
  return !isInsert && indexed.length > 0 && [...entity.subjectColumns, ...dateColumnsOf(indexed)].some(isSet);
}

/** Runs a write with the present index secret, and keeps unique values unique while that is being rotated. */
export async function withTokens<T>(
  codec: RecordCodec,
  { metadata, columns }: ProtectedEntity,
  shared: QueryRunner,
  write: Write<T>,
): Promise<T> {
  await codec.tokens.load();
  const unique = columns.flatMap(({ index }) => (index?.isUnique ? [index] : []));
  if (!codec.tokens.isRotating || unique.length === 0) return write(codec, shared);
  // Writes that share a connection do not wait for each other's locks.
  return inTurn(shared, 'index rotation', () => {
    let runner = shared;
    const rotating = codec.forRotatingWrite(unique, ({ name }, moves) =>
      moveTokens(metadata, name, moves, runner),
    );
    if (!rotating.tokens.needsSettling) return write(rotating, shared);
    const writeAndSettle = async (own: QueryRunner): Promise<T> => {
      const result = await write(rotating, (runner = own));
      await rotating.tokens.settle();
      return result;
    };
    return asOneWrite(shared, writeAndSettle, { needsSavepoint: true, undo: () => rotating.tokens.settle() });
  });
}
