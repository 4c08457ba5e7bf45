import { type Inspected, wrongIndexesIn } from './inspect';
import type { RecordCodec } from './record-codec';
import type { RecordIndex, RecordStore, Row } from './record-store';
import { TokenHolders } from './token-holders';

/** Bounds the memory of a pass. Past it, two records that both lack a token are found once one of them has it. */
const MOST_REMEMBERED = 2_000_000;

/** Finds, in one pass over a store, the values that cannot be indexed because another record has the same one. */
export class Duplicates {
  private readonly claimed = new Map<RecordIndex, Set<number>>();

  constructor(
    private readonly codec: RecordCodec,
    private readonly store: RecordStore,
  ) {}

  async among(rows: readonly Row[], inspected: readonly Inspected[][]): Promise<Set<Inspected>> {
    const duplicates = new Set<Inspected>();
    for (const [position, { field }] of (inspected.at(0) ?? []).entries()) {
      for (const index of field.indexes.filter(({ isUnique }) => isUnique)) {
        const holders = new TokenHolders(this.codec, this.store, field, index);
        const unindexed = rows
          .map((row, at) => ({ row, cell: inspected[at][position] }))
          .filter(({ row, cell }) =>
            wrongIndexesIn(row, cell).some(([name, token]) => name === index.name && token),
          )
          .filter((holder) => !holders.isRightful(holder));
        if (unindexed.length === 0) continue;

        const rivals = await holders.read({ tokens: unindexed.map((holder) => holders.dueToken(holder)) });
        const taken = new Set(
          rivals.filter((rival) => holders.isRightful(rival)).flatMap((rival) => holders.claimsOf(rival)),
        );
        const claimed = this.claimed.get(index) ?? new Set();
        this.claimed.set(index, claimed);
        for (const holder of unindexed) {
          for (const claim of holders.claimsOf(holder)) {
            if (taken.has(claim) || claimed.has(claim)) duplicates.add(holder.cell);
            else if (claimed.size < MOST_REMEMBERED) claimed.add(claim);
          }
        }
      }
    }
    return duplicates;
  }
}
