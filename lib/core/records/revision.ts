import { isDeepStrictEqual } from 'node:util';
import { DataException } from '../exceptions';
import { encryptCells } from './encrypt-cells';
import { type Inspected, inspectRows } from './inspect';
import type { RecordCodec } from './record-codec';
import type { RecordField, Row } from './record-store';
import { isSerialized, type StagedCell } from './staged-cell';

/** Works out what each row of a backfill's batch should hold. */
export class Revision {
  skipped = new Map<string, { column: string; reason: string; count: number }>();

  constructor(
    private readonly codec: RecordCodec,
    private readonly isToPlaintext: boolean,
  ) {}

  async of(fields: readonly RecordField[], rows: readonly Row[]): Promise<Row[]> {
    const inspected = await inspectRows(this.codec, fields, rows);
    for (const { field, cell } of inspected.flat())
      if (!cell) this.countSkipped(field.label, 'It cannot be read. Run the check to find it.');
    const revisions = this.isToPlaintext
      ? inspected.map((cells) => this.decrypted(cells))
      : await this.encrypted(inspected);
    return revisions.map((values, at) => {
      for (const { field, tokens = [] } of inspected[at])
        tokens.forEach(
          (token, index) => (values[field.indexes[index].name] = this.isToPlaintext ? null : token),
        );
      return Object.fromEntries(
        Object.entries(values).filter(([name, value]) => !isDeepStrictEqual(value, rows[at][name])),
      );
    });
  }

  async withoutUniqueIndexes(fields: readonly RecordField[], rows: readonly Row[]): Promise<Row[]> {
    const revisions = await this.of(fields, rows);
    for (const values of revisions) {
      for (const { indexes, label } of fields) {
        const index = indexes.find(({ isUnique, name }) => isUnique && values[name]);
        if (!index) continue;
        delete values[index.name];
        this.countSkipped(
          label,
          'It is encrypted but not indexed, since its row duplicates another. Run the check to find it.',
        );
      }
    }
    return revisions;
  }

  private async encrypted(inspected: readonly Inspected[][]): Promise<Row[]> {
    const due = inspected.map((row) =>
      row.flatMap(({ cell, findings }) => (cell && findings.size > 0 ? [cell] : [])),
    );
    const encrypt = async (rows: readonly StagedCell[][]): Promise<Row[]> =>
      (await encryptCells(this.codec, rows, (cell) => cell.copy())).map((cells, row) =>
        Object.fromEntries(cells.map(({ stored }, at) => [rows[row][at].field.name, stored])),
      );
    try {
      return await encrypt(due);
    } catch (error) {
      if (!(error instanceof DataException)) throw error;
    }
    // One value that does not fit must not hold up the rest.
    const revisions = due.map((): Row => ({}));
    for (const [row, cells] of due.entries()) {
      for (const cell of cells) {
        try {
          Object.assign(revisions[row], ...(await encrypt([[cell]])));
        } catch (error) {
          if (!(error instanceof DataException)) throw error;
          this.countSkipped(cell.field.label, error.message.replace(/needs \d+/, 'needs more'));
        }
      }
    }
    return revisions;
  }

  private decrypted(row: readonly Inspected[]): Row {
    const values: Row = {};
    for (const { field, cell, differsWhenClear } of row) {
      if (!cell || !differsWhenClear) continue;
      if (!isSerialized(field) || cell.clear === null) values[field.name] = cell.stored;
      else {
        const bytes = Buffer.from(this.codec.serialize(field, cell.clear).data);
        values[field.name] = field.shape === 'bytes' ? bytes : bytes.toString();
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
