import { DataException } from '../../core';
import type { ValueRule } from '../../core/schema/plan';
import type { Cell } from '../model/cell';
import { uniqueKeysOf } from '../model/column-checks';
import type { Protection } from '../protection';
import type { Row } from '../seam/internals';
import { encryptCells, type RawValues } from '../write/encrypt-cells';
import { type Inspected, inspectRows } from './inspect';
import type { Scan } from './table-scan';

/** Works out what each row of a batch should hold. */
export class Revision {
  skipped = new Map<string, { column: string; reason: string; count: number }>();

  constructor(
    private readonly protection: Protection,
    private readonly isToPlaintext: boolean,
  ) {}

  async of({ targets }: Scan, rows: readonly Row[]): Promise<RawValues[]> {
    const inspected = await inspectRows(this.protection, targets, rows);
    for (const { target, cell } of inspected.flat())
      if (!cell) this.countSkipped(target.label, 'It cannot be read. Run the check to find it.');
    const revisions = this.isToPlaintext
      ? inspected.map((cells) => this.decrypted(cells))
      : await this.encrypted(inspected);
    return revisions.map((values, at) => {
      for (const { target, index } of inspected[at]) {
        if (target.index && index !== undefined)
          values.set(target.index.column, this.isToPlaintext ? null : index);
      }
      for (const [column, value] of values)
        if (value === rows[at][column.databaseName]) values.delete(column);
      return values;
    });
  }

  async withoutUniqueIndexes(scan: Scan, rows: readonly Row[]): Promise<RawValues[]> {
    const revisions = await this.of(scan, rows);
    const unique = uniqueKeysOf(scan.entity.metadata).flat();
    for (const values of revisions) {
      for (const { index, label } of scan.targets) {
        if (index && unique.includes(index.column) && values.get(index.column) && values.delete(index.column))
          this.countSkipped(
            label,
            'It is encrypted but not indexed, since its row duplicates another. Run the check to find it.',
          );
      }
    }
    return revisions;
  }

  private async encrypted(inspected: readonly Inspected[][]): Promise<RawValues[]> {
    const cellsOf = (row: readonly Inspected[]): Cell[] =>
      row.flatMap(({ cell, findings }) => (cell && findings.size > 0 ? [cell.under(cell.subjects)] : []));
    try {
      return await encryptCells(this.protection, inspected.map(cellsOf));
    } catch (error) {
      if (!(error instanceof DataException)) throw error;
    }
    // One value that does not fit must not hold up the rest.
    const revisions: RawValues[] = [];
    for (const row of inspected) {
      const values: RawValues = new Map();
      for (const cell of cellsOf(row)) {
        try {
          for (const entry of (await encryptCells(this.protection, [[cell]]))[0]) values.set(...entry);
        } catch (error) {
          if (!(error instanceof DataException)) throw error;
          this.countSkipped(cell.target.label, error.message.replace(/needs \d+/, 'needs more'));
        }
      }
      revisions.push(values);
    }
    return revisions;
  }

  private decrypted(row: readonly Inspected[]): RawValues {
    const values: RawValues = new Map();
    for (const { target, cell, differsWhenClear } of row) {
      if (!cell || !differsWhenClear) continue;
      if (!target.isSerialized || cell.clear === null) values.set(target.column, cell.raw);
      else {
        const { data } = this.protection.encrypter.codec.settings.serializer.serialize(
          target.plan.values as ValueRule,
          cell.clear,
        );
        values.set(
          target.column,
          target.shape === 'bytes' ? Buffer.from(data) : Buffer.from(data).toString(),
        );
      }
    }
    return values;
  }

  private countSkipped(column: string, reason: string): void {
    const entry = this.skipped.get(column + reason) ?? { column, reason, count: 0 };
    entry.count++;
    this.skipped.set(column + reason, entry);
  }
}
