import type { FieldEncrypter } from '../../core';
import { mayBeCiphertext } from '../../core/codec/formats/recognize';
import type { PersonalValue } from '../../core/codec/personal-value';
import { Walk } from '../../core/objects/walk/walk';
import { writeBack } from '../../core/objects/walk/write-back';
import { TEMP } from '../../core/schema/schema';
import { type Groups, includesGroup, keyIdIfAny, type Subject } from '../../core/schema/subjects';
import { Pacer } from '../../support/pacer';
import { chunksOf } from '../../support/values';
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

export interface Reading {
  readonly placements: readonly Placement[];
  /** Says what goes in a row for a decrypted value that is more than a string or a buffer, or is erased. */
  readonly present: (target: ProtectedColumn, clear: unknown, isErased?: boolean) => unknown;
  readonly mayRepeat: boolean;
}

/** What is made for a slice this small is gone before the garbage collector has to move it. */
const SLICE_ROWS = 100;

/** Copies of the rows with their protected columns decrypted. All keys are fetched together. */
export async function decryptRows(
  { codec }: FieldEncrypter,
  rows: readonly Row[],
  reading: Reading,
): Promise<Row[]> {
  const { groups } = codec.settings;
  // A cell may hold subjects of its own, which only a walk over all rows finds together.
  if (rows.length <= SLICE_ROWS || reading.placements.some(({ target }) => needsCell(target)))
    return decryptSlice(rows, reading, groups, (walk) => walk.convertWith(codec));

  let copies: Row[] = [];
  await codec.decryptInSlices(
    () => keyIdsIn(rows, reading.placements, groups),
    async (decryptValues) => {
      const decrypt = async ({ values, sites }: Walk): Promise<void> => {
        await decryptValues(values);
        writeBack(sites);
      };
      const pacer = new Pacer();
      copies = [];
      for (const slice of chunksOf(rows, SLICE_ROWS)) {
        copies.push(...(await decryptSlice(slice, reading, groups, decrypt)));
        if (pacer.isDue(SLICE_ROWS * reading.placements.length)) await pacer.pause();
      }
    },
  );
  return copies;
}

function* keyIdsIn(
  rows: readonly Row[],
  placements: readonly Placement[],
  groups: Groups,
): Generator<string> {
  for (const row of rows) {
    let doneFor: Placement['subjectKeys'] | undefined;
    for (const placement of placements) {
      if (placement.subjectKeys === doneFor || !mayBeCiphertext(row[placement.key])) continue;
      doneFor = placement.subjectKeys;
      const subjects = subjectsOf(row, placement);
      for (const { rule } of placement.target.subjects) {
        const keyId = includesGroup(groups, rule.group) ? keyIdIfAny(subjects, rule.group) : undefined;
        if (keyId !== undefined) yield keyId;
      }
    }
  }
}

async function decryptSlice(
  rows: readonly Row[],
  { placements, present, mayRepeat }: Reading,
  groups: Groups,
  decrypt: (walk: Walk) => Promise<void>,
): Promise<Row[]> {
  const walk = new Walk(TEMP, { purpose: 'decrypt', groups });
  const copies: Row[] = [];
  const cells: { row: Row; key: string; cell: Cell }[] = [];
  const transformed: { row: Row; key: string; target: ProtectedColumn; value: PersonalValue }[] = [];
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
        subjects = subjectsOf(original, placements[at]);
      }
      if (needsCell(target)) {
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
      const next = walk.values.length;
      walk.addProperty(row, key, target.plan, subjects);
      if (target.column.transformer && walk.values[next])
        transformed.push({ row, key, target, value: walk.values[next] });
    }
    if (pacer.isDue(placements.length)) await pacer.pause();
  }

  await decrypt(walk);
  for (const { row, key, target, value } of transformed)
    if (value.isErased) row[key] = present(target, value.value, true);
  for (const { row, key, first } of repeats) row[key] = first[key];
  for (const { row, key, cell } of cells) row[key] = present(cell.target, cell.clear);
  return copies;
}

function subjectsOf(row: Row, { target, subjectKeys }: Placement): Subject | undefined {
  return subjectChain(target.subjects, (column) =>
    storedSubject(column, row[subjectKeys.get(column) as string]),
  );
}

function needsCell({ isSerialized, shape }: ProtectedColumn): boolean {
  return isSerialized || shape === 'json' || shape === 'array';
}
