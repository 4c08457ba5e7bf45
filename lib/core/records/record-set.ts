import { runDespiteFailures } from '../../support/despite-failures';
import { type IndexSweeper, ROW_WORK } from '../keys/erasure/index-sweeper';
import { tableLookUpsOf } from '../keys/erasure/table-look-ups';
import { type BackfillReport, type BackfillSettings, backfillStores } from './backfill';
import { type CheckReport, type CheckSettings, checkStores } from './check';
import { eraseRows, erasureStepsOf } from './erase-rows';
import { DatabaseExport } from './export-database';
import { type ExportSource, exportSourcesOf } from './exported-record';
import { clearIndexes, outlivesKey } from './index-clearing';
import type { RecordCodec } from './record-codec';
import type { RecordStore } from './record-store';
import type { SubjectTable } from './subject-table';
import { StoreLookUp } from './table-look-up';

/** The stores of one database, and all that is done to them as a whole. They are asked for at each use. */
export class RecordSet {
  constructor(
    private readonly codec: RecordCodec,
    private readonly stores: () => readonly RecordStore[],
    /** In an order in which their rows can be deleted. */
    private readonly tables: () => readonly SubjectTable[] = () => [],
  ) {}

  /** Lets erasures clear the indexes and rows, and exports read them. The engine holds them until the result is called. */
  attach(): () => void {
    const { codec } = this;
    const { keys } = codec.fieldCodec;
    const exporter: ExportSource = (request) =>
      DatabaseExport.of(codec, this.stores(), this.tables(), request);
    const detachSweeper = keys.indexes.attach(this.sweeper());
    const lookUp = new StoreLookUp(codec, this.stores);
    exportSourcesOf(keys).add(exporter);
    tableLookUpsOf(keys).add(lookUp);
    return () => {
      detachSweeper();
      exportSourcesOf(keys).delete(exporter);
      tableLookUpsOf(keys).delete(lookUp);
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

  private sweeper(): IndexSweeper {
    const { codec } = this;
    const steps = (): ReturnType<typeof erasureStepsOf> => erasureStepsOf(this.tables());
    return {
      indexedTables: () => [
        ...this.stores()
          .filter(({ fields }) => fields.some(outlivesKey))
          .map(({ location }) => location),
        // A name of its own, since a process that has the table and not the decorator cannot do this work.
        ...steps().map(({ table: { location } }) => location && ROW_WORK + location),
      ],
      work: () => [
        ...steps().map(({ table, rule: { action, columns, subject } }) =>
          JSON.stringify([table.source, action, columns, subject.name, subject.rule.prefix]),
        ),
        ...this.stores().flatMap(({ source, fields }) =>
          fields
            .filter(({ rollout }) => rollout)
            .map(({ name }) => JSON.stringify([source, 'rollout', name])),
        ),
      ],
      sweep: (keyIds) =>
        runDespiteFailures([
          ...this.stores().map((store) => () => clearIndexes(codec, store, keyIds)),
          ...steps().map((step) => () => eraseRows(codec, step, keyIds)),
        ]),
      mayBeRolledBack: () => steps().some(({ table }) => table.mayBeRolledBack),
    };
  }
}
