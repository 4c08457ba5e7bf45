import { jsonSafe } from '../../support/json-safe';
import { exportRecords } from './export-records';
import type { ExportedRecord, ExportRequest } from './exported-record';
import type { RecordCodec } from './record-codec';
import type { RecordStore, Row } from './record-store';
import { mainSubjectsOf, RowOwners } from './row-owners';
import { identityOf, idsAmong, rowsOf, ROWS_OF_A_PAGE, type SubjectTable } from './subject-table';

/** One subject's share of one database: the personal values and, if asked for, the rest of their own rows. */
export class DatabaseExport {
  private constructor(
    private readonly codec: RecordCodec,
    private readonly owners: RowOwners,
    /** Empty unless whole rows are asked for. */
    private readonly wholeTables: readonly SubjectTable[],
  ) {}

  static async *of(
    codec: RecordCodec,
    stores: readonly RecordStore[],
    tables: readonly SubjectTable[],
    request: ExportRequest,
  ): AsyncGenerator<ExportedRecord> {
    const owners = await RowOwners.find(codec.schema, tables, request);
    const run = new DatabaseExport(codec, owners, request.wholeRows ? tables : []);
    const sources = new Set([...stores, ...run.wholeTables].map(({ source }) => source));
    for (const source of sources) {
      const given = new Set<string>();
      for (const store of stores) if (store.source === source) yield* run.withPersonalValues(store, given);
      for (const table of run.tablesOf(source)) yield* run.remainingRows(table, given);
    }
  }

  /** Adds the identity of each row that it gives whole to `given`. */
  private async *withPersonalValues(store: RecordStore, given: Set<string>): AsyncGenerator<ExportedRecord> {
    const isSkipped = (row: Row): boolean => this.owners.isStrangers(store, row);
    for await (const found of exportRecords(this.codec, store, this.owners.keyIds, isSkipped)) {
      const whole = await this.wholeRecordsAmong(store, [...found.keys()]);
      for (const [row, record] of found) {
        const rest = whole.get(identityOf(store, row));
        if (rest) given.add(identityOf(store, row));
        yield rest ? { ...record, key: rest.key, data: { ...rest.data, ...record.data } } : record;
      }
    }
  }

  private async wholeRecordsAmong(store: RecordStore, among: Row[]): Promise<Map<string, ExportedRecord>> {
    const records = new Map<string, ExportedRecord>();
    for (const table of this.tablesOf(store.source)) {
      for (const row of await table.read({ among, isWhole: true, limit: ROWS_OF_A_PAGE }))
        if (this.owners.ownsWhole(table, row)) records.set(identityOf(table, row), this.recordOf(table, row));
    }
    return records;
  }

  private async *remainingRows(table: SubjectTable, given: Set<string>): AsyncGenerator<ExportedRecord> {
    const ids = new Map<string, string[]>();
    for (const subject of mainSubjectsOf(table))
      for (const [name, own] of idsAmong(this.owners.keyIds, subject))
        ids.set(name, [...(ids.get(name) ?? []), ...own]);
    for await (const rows of rowsOf(table, { ids, isWhole: true })) {
      for (const row of rows)
        if (!given.has(identityOf(table, row)) && this.owners.ownsWhole(table, row))
          yield this.recordOf(table, row);
    }
  }

  private recordOf(table: SubjectTable, row: Row): ExportedRecord {
    const shown = (columns: { name: string; path: string; value: unknown }[]): Row =>
      Object.fromEntries(
        columns
          .filter(({ name }) => !this.owners.namesAnother(table, row, name))
          .map(({ path, value }) => [path, jsonSafe(value)]),
      );
    const key = table.key.map((part) => ({ ...part, value: part.fromStored(row[part.name]) }));
    return { source: table.source, type: table.name, key: shown(key), data: shown(table.plainDataOf(row)) };
  }

  private tablesOf(source: string): SubjectTable[] {
    return this.wholeTables.filter((table) => table.source === source);
  }
}
