import type { EngineRuntime } from '../keys/engine-runtime';
import type { OpenSecrets } from '../keys/state/store-header';
import { derive } from '../keys/state/store-secrets';
import { IndexTokens, ownSecretIn } from './index-tokens';
import type { IndexScheme, RecordIndex, Token } from './record-store';

/** Gives all records that have one of the map's tokens in the index the token that it maps to. */
export type TokenMover = (index: RecordIndex, moves: ReadonlyMap<string, string>) => Promise<void>;

/**
 * The tokens of one write while the index secret is rotated. A unique constraint compares tokens, and one value now
 * has two. So the records that have the value are first moved to the token that the statement writes.
 *
 * That is enough once all instances write with the same secret. Until then, the statement writes the token of the
 * other secret, and `settle` moves it to this instance's own before the commit. The database thus checks both
 * tokens, also against writes that are not committed yet.
 */
export class RotatingWrite extends IndexTokens {
  private readonly pinned: OpenSecrets;
  /** The secret that the statement uses for unique indexes, and the one that it does not. */
  private readonly written: Buffer;
  private readonly other: Buffer;
  /** For each unique index: the other token of each value, and the written one. */
  private readonly pairs = new Map<RecordIndex, Map<string, string>>();
  private ungathered = new Map<RecordIndex, Map<string, string>>();

  constructor(
    keys: EngineRuntime,
    private readonly uniqueIndexes: readonly RecordIndex[],
    private readonly move: TokenMover,
  ) {
    super(keys);
    const { index, nextIndex = index, step } = (this.pinned = super.secrets);
    [this.written, this.other] = step === 'switched' ? [index, nextIndex] : [nextIndex, index];
  }

  /** If so, the statement and `settle` must be in one transaction. */
  get needsSettling(): boolean {
    return this.written !== ownSecretIn(this.pinned);
  }

  override toWrite(scheme: IndexScheme, value: string | Uint8Array): Token {
    const index = this.uniqueIndexes.find((unique) => unique.scheme === scheme);
    if (!index) return super.toWrite(scheme, value);
    const [other, written] = [this.other, this.written].map(
      (secret) => scheme.tokenOf(value, derive(secret, scheme.name)) as string,
    );
    if (!this.pairs.get(index)?.has(other)) {
      for (const notes of [this.pairs, this.ungathered])
        notes.set(index, (notes.get(index) ?? new Map<string, string>()).set(other, written));
    }
    return written;
  }

  override async beforeWriting(): Promise<void> {
    const { ungathered } = this;
    this.ungathered = new Map();
    for (const [index, moves] of ungathered) await this.move(index, moves);
  }

  async settle(): Promise<void> {
    for (const [index, pairs] of this.pairs)
      await this.move(index, new Map([...pairs].map(([other, written]) => [written, other])));
  }

  protected override get secrets(): OpenSecrets {
    return this.pinned;
  }
}
