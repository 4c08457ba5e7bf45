import { Pacer } from '../../support/pacer';
import { PersonalValue } from '../codec/personal-value';
import type { EncryptedCell, RecordCodec } from './record-codec';
import type { StagedCell } from './staged-cell';

export async function encryptCells<Given>(
  codec: RecordCodec,
  records: readonly (readonly Given[])[],
  stage: (given: Given) => StagedCell,
): Promise<EncryptedCell[][]> {
  const walk = codec.newWalk('encrypt');
  const staged: StagedCell[][] = [];
  const indexed = new Map<StagedCell, PersonalValue>();
  const pacer = new Pacer();
  for (const given of records) {
    const cells = given.map(stage);
    staged.push(cells);
    for (const cell of cells) {
      const at = walk.values.length;
      cell.addTo(walk);
      if (cell.field.index && walk.values.length > at) indexed.set(cell, walk.values[at]);
    }
    if (pacer.isDue(cells.length)) await pacer.pause();
  }
  await walk.convertWith(codec.fieldCodec);

  // A value that arrived already encrypted is indexed by what it says.
  const opened = new Map<PersonalValue, PersonalValue>();
  for (const value of indexed.values()) {
    const { rule, keyIds, original, isBinary } = value;
    if (value.value === original) opened.set(value, new PersonalValue(rule, keyIds, original, isBinary));
  }
  if (opened.size > 0) await codec.fieldCodec.decrypt([...opened.values()]);

  return staged.map((cells) =>
    cells.map((cell) => {
      const value = indexed.get(cell);
      const clear = value && !value.isErased ? (opened.get(value)?.value ?? value.original) : null;
      return { stored: cell.stored, token: codec.tokenOf(cell.field, clear) };
    }),
  );
}
