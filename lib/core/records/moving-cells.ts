import { endsOf } from '../codec/retention-terms';
import { SubjectErasedException, SubjectRestrictedException } from '../exceptions';
import { writeBack } from '../objects/walk/write-back';
import type { RecordCodec } from './record-codec';
import { type Cell, StagedCell, subjectsOf } from './staged-cell';

/** A cell as the driver returned it, whose subject or date is about to change. */
export interface MovingCell extends Cell {
  /** Set if only a date changes. An erased value then stays as it is. */
  readonly keepsSubjects?: boolean;
}

/** What to encrypt again for each cell, or `undefined` if it stays. */
export async function decryptForMoving(
  codec: RecordCodec,
  cells: readonly MovingCell[],
): Promise<(Pick<Cell, 'value' | 'ends'> | undefined)[]> {
  const walk = codec.newWalk('decrypt');
  const staged = cells.map(({ field, subjectIds, value }) => {
    const cell = StagedCell.ofStored(field, subjectsOf(codec.schema, field, subjectIds), value);
    const first = walk.values.length;
    return { cell, values: cell.addTo(walk).finishNow().values.slice(first) };
  });
  if (walk.values.length > 0) await codec.fieldCodec.with({ rejectsPlaintext: false }).decrypt(walk.values);
  writeBack(walk.sites);
  return staged.map(({ cell, values }, at) => {
    const restricted = values.find(({ isRestricted }) => isRestricted);
    if (restricted) {
      throw new SubjectRestrictedException(
        `${restricted.rule.label} is restricted, so it cannot move to another subject or end date. Leave these as they are.`,
      );
    }
    const erased = values.find(({ isErased }) => isErased);
    if (!erased) return { value: cell.clear, ends: endsOf(values) };
    if (cells[at].keepsSubjects && values.every(({ isErased }) => isErased)) return undefined;
    throw new SubjectErasedException(
      `${erased.rule.label} is erased, so it cannot move to another subject or end date. Set it in the same update.`,
    );
  });
}
