import { isDeepStrictEqual } from 'node:util';
import { DataException } from '../exceptions';
import type { Duplicates } from './duplicates';
import { encryptCells } from './encrypt-cells';
import { type Inspected, inspectRows } from './inspect';
import { PlaintextRevision } from './plaintext-revision';
import type { RecordCodec } from './record-codec';
import type { RecordField, RecordStore, Row } from './record-store';
import { isStandIn } from './rollout';
import { keyTextOf } from './scan';
import type { StagedCell } from './staged-cell';

/** `'indexes'` leaves the values as they are. `'erased'` changes only what belongs to erased subjects. */
export type Goal = 'encrypted' | 'plaintext' | 'indexes' | 'erased';

/** A value that was left as it is. */
export interface Skip {
  readonly column: string;
  readonly reason: string;
}

const UNREADABLE = 'It cannot be read. Run the check to find it.';
const IN_PREPARE =
  "It has rollout: 'prepare', so the release before may still need it as it is. Deploy rollout: 'migrate' first, or backfill only the indexes.";
const RESTRICTED =
  'It is restricted, or retained after an erasure, so it stays under its key. Run the backfill again when that has ended.';
const PINNED =
  'Its key under the earlier prefix has a scheduled erasure, a restriction or a hold. Repeat that call, so that the new key has it too.';
const PRESUMED_ERASED =
  'It is in the Axon format, and no key opens it. Run import-axon if its key is elsewhere. Otherwise erase its subject here too, or overwrite it.';
const DUPLICATE =
  'since its row duplicates another. Run the check to find it, and change or delete one of the two.';

/** Works out what each row of a store should hold. */
export class Revision {
  /** By row and field, so that a row which is revised again counts once. */
  private readonly skips = new Map<string, Skip>();
  private readonly plaintext: PlaintextRevision;

  constructor(
    private readonly codec: RecordCodec,
    private readonly store: RecordStore,
    private readonly goal: Goal,
    /** What encrypts the values. */
    private readonly sealer = codec,
  ) {
    this.plaintext = new PlaintextRevision(codec, store);
  }

  /** What was skipped since the last call. */
  takeSkips(): Skip[] {
    const skips = [...this.skips.values()];
    this.skips.clear();
    return skips;
  }

  /** The changes to each row. The values that `duplicates` finds get no token in their unique index. */
  async of(
    fields: readonly RecordField[],
    rows: readonly Row[],
    duplicates?: Pick<Duplicates, 'among'>,
  ): Promise<Row[]> {
    const inspected = await inspectRows(this.codec, fields, rows, this.goal !== 'plaintext');
    const doubled = (await duplicates?.among(rows, inspected)) ?? new Set();
    const revisions: Row[] = [];
    for (const [at, cells] of inspected.entries()) {
      for (const cell of cells) this.note(rows[at], cell.field, this.reasonToSkip(cell, doubled.has(cell)));
      revisions.push(
        this.goal === 'plaintext'
          ? await this.plaintext.of(
              rows[at],
              cells.filter(({ isRestricted }) => !isRestricted),
            )
          : {},
      );
    }
    const due = inspected.map((cells, at) =>
      cells.filter((cell) => this.isToBeEncrypted(rows[at], cell, doubled.has(cell))),
    );
    return (await this.encrypted(rows, due)).map((encrypted, at) => {
      const tokens = inspected[at].flatMap((cell) => this.tokensOf(cell, doubled.has(cell)));
      const values = [...Object.entries({ ...revisions[at], ...encrypted }), ...tokens];
      return Object.fromEntries(values.filter(([name, value]) => !isDeepStrictEqual(value, rows[at][name])));
    });
  }

  private reasonToSkip(
    { field, cell, findings, isGone, isRestricted, isPinned, isPresumedErased }: Inspected,
    isDuplicate: boolean,
  ): string | undefined {
    const { goal } = this;
    if (goal === 'erased') return undefined;
    if (!cell) return UNREADABLE;
    if (isPresumedErased && goal === 'encrypted') return PRESUMED_ERASED;
    if (isRestricted && (goal === 'plaintext' || (goal === 'encrypted' && findings.size > 0)))
      return RESTRICTED;
    if (isPinned && !isGone && goal === 'encrypted') return PINNED;
    if (isDuplicate)
      return `It is ${field.rollout || goal === 'indexes' ? 'left as it is' : 'encrypted but not indexed'}, ${DUPLICATE}`;
    return goal === 'encrypted' && field.rollout === 'prepare' && findings.size > 0 && !isGone
      ? IN_PREPARE
      : undefined;
  }

  private isToBeEncrypted(
    row: Row,
    { field, cell, findings, isGone, isRestricted, isPinned, isPresumedErased }: Inspected,
    isDuplicate: boolean,
  ): boolean {
    if (!cell || findings.size === 0 || this.goal === 'plaintext' || this.goal === 'indexes') return false;
    if (isPresumedErased && this.goal === 'encrypted') return false;
    // An erasure leaves ciphertext alone, which a release with the earlier prefix may still have to read.
    if (this.goal === 'erased' && !findings.has('plaintext') && !findings.has('legacy')) return false;
    if (isGone) return field.rollout !== 'prepare' || !isStandIn(row[field.name]);
    if (isRestricted || isPinned) return false;
    // With no token, a look-up in a rollout still finds a value as long as it is clear.
    return this.goal === 'encrypted' && field.rollout !== 'prepare' && !(isDuplicate && field.rollout);
  }

  private tokensOf(
    { field, cell, isGone, isRestricted, tokens = [] }: Inspected,
    isDuplicate: boolean,
  ): [string, unknown][] {
    if (this.goal === 'erased' && !isGone && cell?.clear !== null) return [];
    // A release that is still in its rollout needs the tokens of clear values too.
    const isLeaving = this.goal === 'plaintext' && !field.rollout && !isRestricted;
    return tokens.map((token, at) => {
      const { name, isUnique } = field.indexes[at];
      return [name, isLeaving || (isDuplicate && isUnique) ? null : token];
    });
  }

  private async encrypted(rows: readonly Row[], due: readonly Inspected[][]): Promise<Row[]> {
    // Encrypting what is stored anyway is no new data, so a restriction does not stand in its way.
    const settings = { access: 'write', expectsNewKeys: areMostlyKeyless(due.flat()) } as const;
    const encrypt = async (some: readonly Inspected[][]): Promise<Row[]> =>
      (await encryptCells(this.sealer, some, ({ cell }) => (cell as StagedCell).copy(), settings)).map(
        (cells, row) => Object.fromEntries(cells.map(({ stored }, at) => [some[row][at].field.name, stored])),
      );
    try {
      return await encrypt(due);
    } catch (error) {
      if (!(error instanceof DataException)) throw error;
    }
    // One value that does not fit must not hold up the rest.
    const revisions = due.map((): Row => ({}));
    for (const [at, cells] of due.entries()) {
      for (const cell of cells) {
        try {
          Object.assign(revisions[at], ...(await encrypt([[cell]])));
        } catch (error) {
          if (!(error instanceof DataException)) throw error;
          this.note(rows[at], cell.field, error.message.replace(/needs \d+/, 'needs more'));
        }
      }
    }
    return revisions;
  }

  private note(row: Row, { label }: RecordField, reason: string | undefined): void {
    if (reason === undefined && this.skips.size === 0) return;
    const place = keyTextOf(this.store, row) + label;
    if (reason === undefined) this.skips.delete(place);
    else this.skips.set(place, { column: label, reason });
  }
}

/** Such keys are made without a second look for them. That look also carries an erasure over from an earlier prefix. */
function areMostlyKeyless(cells: readonly Inspected[]): boolean {
  const keyless = cells.filter(({ hasNoKey }) => hasNoKey);
  return keyless.length > 0.9 * cells.length && !cells.some(({ isGone, field }) => isGone && hasMoved(field));
}

function hasMoved({ subjects, shape }: RecordField): boolean {
  // The classes inside JSON may have subjects of their own.
  return shape === 'json' || subjects.some(({ rule }) => rule.formerPrefixes.length > 0);
}
