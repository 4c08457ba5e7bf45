import type { IndexSweeper } from '../keys/erasure/index-sweeper';
import { type BackfillReport, type BackfillSettings, backfillStores } from './backfill';
import { type CheckReport, type CheckSettings, checkStores } from './check';
import { exportRecords } from './export-records';
import { type ExportedRecord, type ExportSource, exportSourcesOf } from './exported-record';
import { clearIndexes } from './index-clearing';
import type { RecordCodec } from './record-codec';
import type { RecordStore } from './record-store';

/** The stores of one database, and all that is done to them as a whole. They are asked for at each use. */
export class RecordSet {
  constructor(
    private readonly codec: RecordCodec,
    private readonly stores: () => readonly RecordStore[],
  ) {}

  /** Lets erasures clear the stores' indexes and exports read them. The engine holds them until the result is called. */
  attach(): () => void {
    const { codec } = this;
    const { keys } = codec.fieldCodec;
    const sweeper: IndexSweeper = {
      indexedTables: () =>
        this.stores()
          .filter(({ fields }) => fields.some(({ indexes }) => indexes.length > 0))
          .map(({ location }) => location),
      sweep: async (keyIds) => {
        for (const store of this.stores()) await clearIndexes(codec, store, keyIds);
      },
    };
    const exporter: ExportSource = (keyIds) => this.export(keyIds);
    const detachSweeper = keys.indexes.attach(sweeper);
    exportSourcesOf(keys).add(exporter);
    return () => {
      detachSweeper();
      exportSourcesOf(keys).delete(exporter);
    };
  }

  /** Waits a short while for the indexes to be cleared of the erasures that they missed while detached. */
  untilCaughtUp(): Promise<void> {
    return this.codec.fieldCodec.keys.indexes.untilCaughtUp();
  }

  /** Encrypts what is clear or outdated and repairs indexes, while the application runs. */
  backfill(options: BackfillSettings = {}): Promise<BackfillReport> {
    return backfillStores(this.codec, this.stores(), options);
  }

  /** Counts what is not encrypted, not readable or not indexed. It writes nothing. */
  check(options: CheckSettings = {}): Promise<CheckReport> {
    return checkStores(this.codec, this.stores(), options);
  }

  private async *export(keyIds: ReadonlySet<string>): AsyncGenerator<ExportedRecord> {
    for (const store of this.stores()) yield* exportRecords(this.codec, store, keyIds);
  }
}
