// A subscriber is given clear values, often in a plain object, and may copy them into an audit table in any form.

import { AsyncLocalStorage } from 'node:async_hooks';
import { isUint8Array } from 'node:util/types';
import type { RecordCodec } from '../../core/spi';
import { everythingIn } from '../../support/object-graph';
import { processWide } from '../../support/process-wide';
import { asBuffer, isObject } from '../../support/values';
import { refused } from '../errors';
import type { ProtectedEntity } from '../model/protected-entity';
import { Boxed, transformTo } from '../seam/boxed-values';
import { type Builder, mainMetadataOf, type Row } from '../seam/internals';
import { holderOf } from '../seam/virtual-columns';

/** An object that subscribers were given as an entity. */
interface Announced {
  readonly codec: RecordCodec;
  readonly entity: ProtectedEntity;
  readonly object: Row;
}

const state = processWide('announced-entities', () => ({
  /** What the running subscribers were told of. Only an application that has subscribers pays for the context. */
  current: new AsyncLocalStorage<readonly Announced[]>(),
  /** For a subscriber that keeps the object, and writes it when the transaction commits. */
  ever: undefined as WeakMap<object, Announced> | undefined,
}));

/** Lets `refuseCopies` know of these objects in all the work that the subscribers start. */
export function whileAnnouncing(
  codec: RecordCodec,
  entity: ProtectedEntity,
  objects: readonly unknown[],
  callSubscribers: () => void,
): void {
  const announced = objects.filter(isObject).map((object) => ({ codec, entity, object: object as Row }));
  for (const one of announced) (state.ever ??= new WeakMap()).set(one.object, one);
  state.current.run([...(state.current.getStore() ?? []), ...announced], callSubscribers);
}

/** Throws if a value set would store personal data of an announced entity unencrypted. */
export function refuseCopies(builder: Builder, valueSets: readonly Row[]): void {
  const { ever } = state;
  if (!ever) return;
  const current = state.current.getStore() ?? [];
  for (const valueSet of valueSets) {
    const given = givenValuesOf(builder, valueSet);
    const originals = new Set(current);
    for (const { value } of given)
      for (const part of isObject(value) ? everythingIn(value) : []) {
        const known = isObject(part) && ever.get(part);
        if (known) originals.add(known);
      }
    if (originals.size === 0) continue;
    const stored = given.map(({ name, store }) => ({ name, text: textOf(store()) }));
    for (const original of originals) {
      const field = original.codec.fieldCopiedFrom(valuesOf(original), stored);
      if (field === undefined) continue;
      throw refused(
        mainMetadataOf(builder)?.name ?? builder.alias,
        `would store a subscriber's copy of ${field} unencrypted. Leave the value out, decorate the column that ` +
          'takes it, or store what FieldEncrypter makes of the entity.',
      );
    }
  }
}

function givenValuesOf(
  builder: Builder,
  valueSet: Row,
): { name: string; value: unknown; store: () => unknown }[] {
  const columns = mainMetadataOf(builder)?.columns;
  if (!columns) return Object.entries(valueSet).map(([name, value]) => ({ name, value, store: () => value }));
  return columns.flatMap((column) => {
    const value: unknown = column.getEntityValue(valueSet);
    if (value == null || typeof value === 'function') return [];
    // An encrypted column counts too: a JSON column encrypts only what its decorators lead to.
    return {
      name: column.propertyName,
      value,
      store: () => (value instanceof Boxed ? value.value : transformTo(column, value)),
    };
  });
}

function valuesOf({
  entity: { metadata, columns },
  object,
}: Announced): Parameters<RecordCodec['fieldCopiedFrom']>[0] {
  const open = metadata.columns.filter((column) => !columns.some((field) => field.column === column));
  return {
    values: columns.map((field) => ({ field, value: holderOf(field.column, object)?.[field.plan.property] })),
    open: [
      metadata.name,
      metadata.tableName,
      ...open.map((column): unknown => column.getEntityValue(object)),
    ],
  };
}

function textOf(value: unknown): string {
  if (typeof value === 'string') return value;
  if (isUint8Array(value)) return asBuffer(value).toString();
  if (value === undefined) return '';
  return JSON.stringify(value, (_name, part: unknown) => (typeof part === 'bigint' ? String(part) : part));
}
