import { createHash } from 'node:crypto';
import { jsonSafe } from '../../support/json-safe';
import { type Inspected, inspectRows } from './inspect';
import type { RecordCodec } from './record-codec';
import type { RecordField, RecordIndex, RecordStore, Row, Sought } from './record-store';
import { rewriteRows } from './rewrite';

/** A record, and what one of its fields turned out to hold. */
export interface Holder {
  readonly row: Row;
  readonly cell: Inspected;
}

/**
 * The records behind the tokens of a field's blind index. A program without this library changes a value and leaves
 * its token, or inserts a record with none, so while one may be running a token proves nothing until it is checked.
 */
export class TokenHolders {
  constructor(
    private readonly codec: RecordCodec,
    private readonly store: RecordStore,
    private readonly field: RecordField,
    private readonly index: RecordIndex,
  ) {}

  async read(sought: Omit<Sought, 'field' | 'index'>): Promise<Holder[]> {
    const { field, index } = this;
    return this.inspect((await this.store.readByValue?.({ ...sought, field, index })) ?? []);
  }

  /** Whether the record's token is that of its value. */
  isRightful(holder: Holder): boolean {
    return this.tokensOf(holder).includes(holder.row[this.index.name]);
  }

  /** What the record's token should be, if that can be known. */
  dueToken({ cell }: Holder): unknown {
    return cell.tokens?.[this.field.indexes.indexOf(this.index)];
  }

  /** A number for each unique key that the record would occupy with the right token. Duplicates share one. */
  claimsOf(holder: Holder): number[] {
    const token = this.dueToken(holder);
    return (this.index.uniqueWith ?? [[]]).flatMap((names, key) => {
      const parts = [key, token, ...names.map((name) => holder.row[name])];
      if (parts.some((part) => part == null)) return [];
      return createHash('sha256')
        .update(JSON.stringify(jsonSafe(parts)))
        .digest()
        .readUIntBE(0, 6);
    });
  }

  /** Takes its token from each record that no longer has the value, since that token turns a newcomer away. */
  releaseStale(holders: readonly Holder[]): Promise<void> {
    const isStale = (holder: Holder): boolean =>
      holder.row[this.index.name] != null && this.dueToken(holder) !== undefined && !this.isRightful(holder);
    return this.rewrite(holders, isStale, () => null);
  }

  /** Before these values are written: lets the unique index see exactly the records that have one of them. */
  async align(values: readonly (string | Uint8Array)[]): Promise<void> {
    const tokens: unknown[] = values.flatMap((value) => this.codec.tokens.toFind(this.index.scheme, value));
    const holders = await this.read({ tokens, values });
    await this.releaseStale(holders);
    const sought = new Set(tokens);
    const taken = new Set(holders.filter((own) => this.isRightful(own)).flatMap((own) => this.claimsOf(own)));
    const lacksToken = (holder: Holder): boolean =>
      sought.has(this.dueToken(holder)) && !this.isRightful(holder);
    const due = holders.filter((holder) => {
      const claims = this.claimsOf(holder);
      if (!lacksToken(holder) || claims.some((claim) => taken.has(claim))) return false;
      for (const claim of claims) taken.add(claim);
      return true;
    });
    await this.rewrite(due, lacksToken, (holder) => this.dueToken(holder));
  }

  private tokensOf({ cell: { cell, isGone } }: Holder): unknown[] {
    const clear = isGone ? null : cell?.clear;
    return clear == null ? [] : this.codec.tokens.toFind(this.index.scheme, clear as string | Uint8Array);
  }

  async inspect(rows: readonly Row[]): Promise<Holder[]> {
    if (rows.length === 0) return [];
    return (await inspectRows(this.codec, [this.field], rows)).map(([cell], at) => ({ row: rows[at], cell }));
  }

  private async rewrite(
    holders: readonly Holder[],
    isDue: (holder: Holder) => boolean,
    tokenOf: (holder: Holder) => unknown,
  ): Promise<void> {
    const rows = holders.filter(isDue).map(({ row }) => row);
    await rewriteRows(this.store, [this.field], rows, async (present) =>
      (await this.inspect(present)).map((holder) =>
        isDue(holder) ? { [this.index.name]: tokenOf(holder) } : {},
      ),
    );
  }
}
