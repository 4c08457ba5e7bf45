import { FieldCodec } from '../codec/field-codec';
import { keysOf } from '../keys/crypto-engine';
import { InMemoryCryptoEngine } from '../keys/in-memory-crypto-engine';
import { Duplicates } from './duplicates';
import type { Inspected } from './inspect';
import type { RecordCodec } from './record-codec';
import type { RecordField, RecordStore, Row } from './record-store';
import { type Goal, Revision, type Skip } from './revision';
import { rewriteRows } from './rewrite';
import { TokenHolders } from './token-holders';

interface Tally {
  readonly changed: number;
  readonly contested: number;
}

/** Carries out a backfill for the batches of one store. */
export interface BatchWriter {
  write(rows: readonly Row[]): Promise<Tally & { readonly skips: readonly Skip[] }>;
}

/** A row whose token would break a unique constraint holds up no other. */
export class StoreWriter implements BatchWriter {
  private readonly revision: Revision;

  constructor(
    private readonly codec: RecordCodec,
    private readonly store: RecordStore,
    private readonly fields: readonly RecordField[],
    goal: Goal,
  ) {
    this.revision = new Revision(codec, store, goal);
  }

  async write(rows: readonly Row[]): ReturnType<BatchWriter['write']> {
    return { ...(await this.writeSparingOthers(rows)), skips: this.revision.takeSkips() };
  }

  private async writeSparingOthers(rows: readonly Row[]): Promise<Tally> {
    const whole = await this.unlessDuplicate(this.rewrite(rows, []));
    if (whole) return whole;
    if (rows.length === 1) return this.writeContested(rows[0]);
    const first = await this.writeSparingOthers(rows.slice(0, rows.length >> 1));
    const second = await this.writeSparingOthers(rows.slice(rows.length >> 1));
    return { changed: first.changed + second.changed, contested: first.contested + second.contested };
  }

  /** Another row has one of this one's tokens. If that row's token is not stale, this one does without as few as it can. */
  private async writeContested(row: Row): Promise<Tally> {
    const unique = this.fields.filter(({ indexes }) => indexes.some(({ isUnique }) => isUnique));
    const [wanted] = await this.revision.of(unique, [row]);
    for (const field of unique) {
      for (const index of field.indexes.filter(({ isUnique, name }) => isUnique && wanted[name])) {
        const holders = new TokenHolders(this.codec, this.store, field, index);
        await holders.releaseStale(await holders.read({ tokens: [wanted[index.name]] }));
      }
    }
    for (const duplicated of [[], ...unique.map((field) => [field])]) {
      const tally = await this.unlessDuplicate(this.rewrite([row], duplicated));
      if (tally) return tally;
    }
    return this.rewrite(
      [row],
      unique.filter(({ indexes }) => indexes.some(({ name }) => wanted[name])),
    );
  }

  private rewrite(rows: readonly Row[], duplicated: readonly RecordField[]): Promise<Tally> {
    const among = (_rows: readonly Row[], inspected: readonly Inspected[][]): Promise<Set<Inspected>> =>
      Promise.resolve(new Set(inspected.flat().filter(({ field }) => duplicated.includes(field))));
    return rewriteRows(this.store, this.fields, rows, (batch) =>
      this.revision.of(this.fields, batch, { among }),
    );
  }

  private unlessDuplicate(work: Promise<Tally>): Promise<Tally | undefined> {
    return work.catch((error: unknown) => {
      if (this.store.isDuplicate(error)) return undefined;
      throw error;
    });
  }
}

/** Counts what would change. It writes no row, and makes no key. */
export class DryWriter implements BatchWriter {
  private readonly duplicates?: Duplicates;

  constructor(
    private readonly codec: RecordCodec,
    private readonly store: RecordStore,
    private readonly fields: readonly RecordField[],
    private readonly goal: Goal,
  ) {
    this.duplicates = goal === 'plaintext' ? undefined : new Duplicates(codec, store);
  }

  async write(rows: readonly Row[]): ReturnType<BatchWriter['write']> {
    const { codec } = this;
    // Values are encrypted under throw-away keys, which shows whether they fit their columns.
    const engine = new InMemoryCryptoEngine();
    const fieldCodec = new FieldCodec(keysOf(engine, 'backfill'), codec.fieldCodec.settings);
    const sealer = Object.assign(Object.create(codec) as RecordCodec, { fieldCodec });
    const revision = new Revision(codec, this.store, this.goal, sealer);
    try {
      const revisions = await revision.of(this.fields, rows, this.duplicates);
      const changed = revisions.filter((values) => Object.keys(values).length > 0).length;
      return { changed, contested: 0, skips: revision.takeSkips() };
    } finally {
      await engine.close();
    }
  }
}
