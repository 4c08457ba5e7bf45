import { Pacer } from '../../support/pacer';
import { isTextOrBytes } from '../../support/values';
import { mayBeCiphertext } from '../codec/formats/recognize';
import { PersonalValue } from '../codec/personal-value';
import { type Replaced, replacedAmong } from '../objects/replaced-fields';
import { markReplacedSites } from '../objects/walk/replaced-sites';
import { writeBackPaced } from '../objects/walk/write-back';
import { includesGroup, keyIdIfAny, type Subject } from '../schema/subjects';
import type { RecordCodec } from './record-codec';
import type { RecordField, Row } from './record-store';
import { isSerialized, StagedCell, subjectsOf } from './staged-cell';

/** Where the fields are in the rows of one query, and what the adapter wants in their place. */
export interface Reading<Field extends RecordField> {
  readonly placements: readonly {
    readonly field: Field;
    readonly key: string;
    /** Where each of the field's subjects is. Fields with equal subjects should share the array. */
    readonly subjectKeys: readonly string[];
  }[];
  /** Says what goes in a row for a value that is a replacement, or is more than a string or a buffer. */
  readonly present: (field: Field, clear: unknown, replaced: Replaced | undefined) => unknown;
  /** Set if a join may repeat one record in many rows. */
  readonly mayRepeat: boolean;
}

/** What is made for a slice this small is gone before the garbage collector has to move it. */
const SLICE_ROWS = 100;

export class RowDecryption<Field extends RecordField> {
  constructor(
    private readonly codec: RecordCodec,
    private readonly reading: Reading<Field>,
  ) {}

  async run(rows: readonly Row[]): Promise<Row[]> {
    const { fieldCodec } = this.codec;
    const { placements } = this.reading;
    // A nested value may have subjects of its own, which only a walk over all rows finds together.
    if (rows.length <= SLICE_ROWS || !placements.every(({ field }) => isFlat(field)))
      return this.decryptSlice(rows, (values) => fieldCodec.decrypt(values));

    const copies: Row[][] = [];
    await fieldCodec.decryptInSlices(
      () => this.keyIdsIn(rows),
      Math.ceil(rows.length / SLICE_ROWS),
      async (slice, decrypt) => {
        const start = slice * SLICE_ROWS;
        copies[slice] = await this.decryptSlice(rows.slice(start, start + SLICE_ROWS), decrypt);
      },
    );
    return copies.flat();
  }

  private *keyIdsIn(rows: readonly Row[]): Generator<string> {
    for (const row of rows) {
      let doneFor: readonly string[] | undefined;
      for (const { field, key, subjectKeys } of this.reading.placements) {
        if (subjectKeys === doneFor || !(field.rollout || mayBeCiphertext(row[key]))) continue;
        doneFor = subjectKeys;
        const subjects = this.subjectsIn(row, field, subjectKeys);
        for (const { rule } of field.subjects) {
          const keyId = includesGroup(this.codec.groups, rule.group)
            ? keyIdIfAny(subjects, rule.group)
            : undefined;
          if (keyId !== undefined) yield keyId;
        }
      }
    }
  }

  private async decryptSlice(
    rows: readonly Row[],
    decrypt: (values: PersonalValue[]) => Promise<void>,
  ): Promise<Row[]> {
    const { placements, present, mayRepeat } = this.reading;
    const walk = this.codec.newWalk('decrypt');
    const copies: Row[] = [];
    // What each cell of each row turns into, in order: nothing if it is null.
    const cells: (PersonalValue | StagedCell | undefined)[] = [];
    const seen = placements.map(() => new Map<unknown, { row: Row; value: PersonalValue }>());
    const pacer = new Pacer();

    for (const row of rows) {
      let subjectsFor: readonly string[] | undefined;
      let subjects: Subject | undefined;
      for (let at = 0; at < placements.length; at++) {
        const { field, key, subjectKeys } = placements[at];
        const stored = row[key];
        const first = mayRepeat ? seen[at].get(stored) : undefined;
        if (stored == null || (first && subjectKeys.every((name) => first.row[name] === row[name]))) {
          cells.push(first?.value);
          continue;
        }
        if (subjectsFor !== subjectKeys) subjects = this.subjectsIn(row, field, (subjectsFor = subjectKeys));
        if (isFlat(field) && isTextOrBytes(stored)) {
          const value = walk.addValue(field.plan.rules[0], subjects, stored, typeof stored !== 'string');
          value.rollout = field.rollout;
          cells.push(value);
          if (mayRepeat) seen[at].set(stored, { row, value });
        } else {
          const cell = StagedCell.ofStored(field, subjects, stored);
          cell.addTo(walk);
          cells.push(cell);
        }
      }
      if (pacer.isDue(placements.length)) await pacer.pause();
    }
    await walk.finish();
    if (walk.values.length > 0) await decrypt(walk.values);
    await writeBackPaced(walk.sites);
    const hasReplacements = markReplacedSites(walk);

    let next = 0;
    for (const original of rows) {
      const row = { ...original };
      copies.push(row);
      for (const { field, key } of placements) {
        const cell = cells[next++];
        if (cell instanceof PersonalValue)
          row[key] = cell.isReplaced ? present(field, cell.value, replacedAmong([cell])) : cell.value;
        else if (cell) row[key] = present(field, cell.clear, hasReplacements ? cell.replaced : undefined);
      }
      if (pacer.isDue()) await pacer.pause();
    }
    return copies;
  }

  private subjectsIn(row: Row, field: Field, keys: readonly string[]): Subject | undefined {
    return subjectsOf(
      this.codec.schema,
      field,
      field.subjects.map((subject, at) => subject.fromStored(row[keys[at]])),
    );
  }
}

/** Whether the column holds just one ciphertext, which is that of the property's own value. */
function isFlat(field: RecordField): boolean {
  return (field.shape === 'text' || field.shape === 'bytes') && !isSerialized(field);
}
