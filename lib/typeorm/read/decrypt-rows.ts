import { runPipeline } from '../../core/encryption/pipeline';
import type { FieldEncrypter } from '../../core/field-encrypter';
import { Pacer } from '../../core/pacer';
import type { Subject } from '../../core/walk/subjects';
import { Walk } from '../../core/walk/walk';
import { Cell } from '../model/cell';
import type { ProtectedColumn } from '../model/protected-entity';
import { storedSubject, subjectChain } from '../model/subject-values';
import type { Column, Row } from '../seam/internals';

/** Where a protected column and its subjects are in the rows of a result. */
export interface Placement {
  readonly target: ProtectedColumn;
  readonly key: string;
  /** Columns that share their `subjects` and their alias share this too. */
  readonly subjectKeys: ReadonlyMap<Column, string>;
}

/** Says what goes in a row for a decrypted value that is more than a string or a buffer. */
type Present = (target: ProtectedColumn, clear: unknown) => unknown;

/** Copies of the rows with their protected columns decrypted. All keys are fetched together. */
export async function decryptRows(
  { keys, settings }: FieldEncrypter,
  rows: readonly Row[],
  placements: readonly Placement[],
  present: Present,
  mayRepeat: boolean,
): Promise<Row[]> {
  const walk = new Walk({ purpose: 'decrypt', groups: settings.groups });
  const copies: Row[] = [];
  const cells: { row: Row; key: string; cell: Cell }[] = [];
  // A join repeats its parent in each row, and once is enough to decrypt it.
  const repeats: { row: Row; key: string; first: Row }[] = [];
  const seen = placements.map(() => new Map<string, Row>());
  const pacer = new Pacer();

  for (const original of rows) {
    const row = { ...original };
    copies.push(row);
    let chainFor: Placement['subjectKeys'] | undefined;
    let subjects: Subject | undefined;
    for (let at = 0; at < placements.length; at++) {
      const { target, key, subjectKeys } = placements[at];
      const raw = row[key];
      if (raw == null) continue;
      if (chainFor !== subjectKeys) {
        chainFor = subjectKeys;
        subjects = subjectChain(target.subjects, (column) =>
          storedSubject(column, original[subjectKeys.get(column) as string]),
        );
      }
      if (target.isSerialized || target.shape === 'json' || target.shape === 'array') {
        const cell = Cell.ofRaw(target, subjects, raw);
        cell.addTo(walk);
        cells.push({ row, key, cell });
        continue;
      }
      if (mayRepeat && typeof raw === 'string') {
        const first = seen[at].get(raw);
        if (first && [...subjectKeys.values()].every((subjectKey) => first[subjectKey] === row[subjectKey])) {
          repeats.push({ row, key, first });
          continue;
        }
        seen[at].set(raw, row);
      }
      walk.addProperty(row, key, target.plan, subjects);
    }
    if (pacer.isDue(placements.length)) await pacer.pause();
  }

  await runPipeline(walk, keys, settings);
  for (const { row, key, first } of repeats) row[key] = first[key];
  for (const { row, key, cell } of cells) row[key] = present(cell.target, cell.clear);
  return copies;
}
