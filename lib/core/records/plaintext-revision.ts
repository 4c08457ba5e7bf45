import type { Inspected } from './inspect';
import type { RecordCodec } from './record-codec';
import type { RecordField, RecordIndex, RecordStore, Row } from './record-store';
import { isStandIn, standInFor } from './rollout';
import { keyTextOf } from './scan';
import { isSerialized, type StagedCell } from './staged-cell';

/** Works out what the rows of one store hold once they are decrypted for good. */
export class PlaintextRevision {
  /** For each unique field and replacement, the key of the one row that may hold it. */
  private readonly owners = new Map<string, string>();

  constructor(
    private readonly codec: RecordCodec,
    private readonly store: RecordStore,
  ) {}

  async of(row: Row, cells: readonly Inspected[]): Promise<Row> {
    const values: Row = {};
    for (const { field, cell, differsWhenClear, isGone } of cells) {
      if (!cell) continue;
      const unique = isGone ? field.indexes.find(({ isUnique }) => isUnique) : undefined;
      if (unique && isStandIn(row[field.name])) continue;
      if (unique && !(await this.mayHoldReplacement(row, cell, unique))) {
        // With NULL, a release that is still in its rollout would no longer read the replacement.
        values[field.name] =
          field.isNullable && !field.rollout ? null : field.toStored(standInFor(field, cell.clear));
      } else if (differsWhenClear) values[field.name] = this.storedOf(field, cell);
    }
    return values;
  }

  /** A unique column has room for a replacement only once. */
  private async mayHoldReplacement(row: Row, cell: StagedCell, index: RecordIndex): Promise<boolean> {
    const { store, codec, owners } = this;
    const { field } = cell;
    if (cell.clear === null) return true;
    if (field.rollout) return false;
    const value = cell.clear as string | Uint8Array;
    const own = keyTextOf(store, row);
    const place = `${field.name}:${Buffer.from(value).toString('hex')}`;
    if (!owners.has(place)) {
      const tokens = codec.tokens.toFind(index.scheme, value);
      const others = (await store.readByValue?.({ field, index, tokens, values: [value] })) ?? [];
      const [first = row] = others;
      owners.set(place, keyTextOf(store, first));
    }
    return owners.get(place) === own;
  }

  private storedOf(field: RecordField, cell: StagedCell): unknown {
    if (!isSerialized(field) || cell.clear === null) return cell.stored;
    const bytes = Buffer.from(this.codec.serialize(field, cell.clear).data);
    return field.shape === 'bytes' ? bytes : bytes.toString();
  }
}
