// A subscriber is given clear values, often in a plain object, and may copy them into an audit table in any form.

import { isUint8Array } from 'node:util/types';
import { asBuffer } from '../../support/values';
import { refused } from '../errors';
import { Boxed, transformTo } from '../seam/boxed-values';
import { type Builder, mainMetadataOf, type Row } from '../seam/internals';
import { snapshotsInReach } from './subscriber-context';

/** Throws if a value set would store personal data that a subscriber has had in hand unencrypted. */
export function refuseCopies(builder: Builder, valueSets: readonly Row[]): void {
  const snapshots = snapshotsInReach(() =>
    valueSets.flatMap((valueSet) => givenValuesOf(builder, valueSet).map(({ value }) => value)),
  );
  if (snapshots.length === 0) return;
  const rows = valueSets.map((valueSet) =>
    givenValuesOf(builder, valueSet).map(({ name, store }) => ({ name, text: textOf(store()) })),
  );
  const allRows = rows.flat();
  for (const { codec, original } of snapshots) {
    // One look at all rows together clears most entities, which is much quicker for a large batch.
    if (codec.fieldCopiedFrom(original, allRows) === undefined) continue;
    for (const row of rows) {
      const field = codec.fieldCopiedFrom(original, row);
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

function textOf(value: unknown): string {
  if (typeof value === 'string') return value;
  if (isUint8Array(value)) return asBuffer(value).toString();
  if (value === undefined) return '';
  return JSON.stringify(value, (_name, part: unknown) => (typeof part === 'bigint' ? String(part) : part));
}
