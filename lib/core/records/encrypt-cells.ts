import { Pacer } from '../../support/pacer';
import { PersonalValue } from '../codec/personal-value';
import type { Settings } from '../codec/settings';
import { SubjectErasedException } from '../exceptions';
import { writeBack, writeBackPaced } from '../objects/walk/write-back';
import { includesGroup, keyIdIfAny, type Subject } from '../schema/subjects';
import type { EncryptedCell, RecordCodec } from './record-codec';
import type { RecordField } from './record-store';
import { canBeStoredClear, standInFor } from './rollout';
import { type Cell, StagedCell, subjectsOf } from './staged-cell';

export async function encryptRecords(
  codec: RecordCodec,
  records: readonly (readonly Cell[])[],
  areNewSubjects: boolean,
): Promise<EncryptedCell[][]> {
  let last: { ids: readonly unknown[]; subjects: Subject | undefined } | undefined;
  const stage = ({ field, subjectIds: ids, value, isStored, dates, ends }: Cell): StagedCell => {
    if (last?.ids !== ids) last = { ids, subjects: subjectsOf(codec.schema, field, ids) };
    return new StagedCell(field, last.subjects, value, isStored).withRetention(dates, ends);
  };
  try {
    return await encryptCells(codec, records, stage, { expectsNewKeys: areNewSubjects });
  } catch (error) {
    const empty = records.flat().filter(({ standsForNull }) => standsForNull);
    if (!(error instanceof SubjectErasedException) || empty.length === 0) throw error;
    const replaced = new Map<Cell, StagedCell>();
    for (const cell of empty)
      if (!(await hasKeysFor(codec, [cell]))) replaced.set(cell, await asErased(codec, stage(cell)));
    return encryptCells(codec, records, (cell) => replaced.get(cell) ?? stage(cell));
  }
}

async function asErased(codec: RecordCodec, cell: StagedCell): Promise<StagedCell> {
  const walk = cell.addTo(codec.newWalk('encrypt')).finishNow();
  await codec.fieldCodec.replace(walk.values);
  writeBack(walk.sites);
  return cell;
}

export async function hasKeysFor(codec: RecordCodec, cells: readonly Cell[]): Promise<boolean> {
  const keyIds = new Set<string>();
  for (const { field, subjectIds } of cells) {
    const subjects = subjectsOf(codec.schema, field, subjectIds);
    for (const { rule } of field.subjects) {
      if (!includesGroup(codec.groups, rule.group)) continue;
      const keyId = keyIdIfAny(subjects, rule.group);
      if (keyId === undefined) return false;
      keyIds.add(keyId);
    }
  }
  const session = await codec.fieldCodec.keys.beginSession();
  for (const keyId of keyIds) session.need(keyId, false);
  await session.load();
  return [...keyIds].every((keyId) => session.writeAccess(session.ringOf(keyId)) === 'allowed');
}

export async function encryptCells<Given>(
  codec: RecordCodec,
  records: readonly (readonly Given[])[],
  stage: (given: Given) => StagedCell,
  settings: Pick<Settings, 'expectsNewKeys' | 'access'> = {},
): Promise<EncryptedCell[][]> {
  const walk = codec.newWalk('encrypt');
  const staged: StagedCell[][] = [];
  const indexed = new Map<StagedCell, PersonalValue>();
  const pacer = new Pacer();
  for (const given of records) {
    const cells = given.map(stage);
    staged.push(cells);
    for (const cell of cells) {
      // Nested values are found later, and would not be known as this cell's.
      if (cell.ends) walk.finishNow();
      const at = walk.values.length;
      cell.addTo(walk);
      if (cell.ends) for (const value of walk.finishNow().values.slice(at)) value.ends = cell.ends;
      if (cell.field.indexes.length > 0 && walk.values.length > at) indexed.set(cell, walk.values[at]);
    }
    if (pacer.isDue(cells.length)) await pacer.pause();
  }
  await walk.finish();
  const isUsual = !settings.expectsNewKeys && !settings.access;
  if (walk.values.length > 0)
    await (isUsual ? codec.fieldCodec : codec.fieldCodec.with(settings)).encrypt(walk.values);

  // A value that arrived already encrypted is indexed, or stored in the clear, by what it says.
  const prepared = walk.values.filter(({ rollout }) => rollout === 'prepare');
  const opened = new Map<PersonalValue, PersonalValue>();
  for (const value of [...indexed.values(), ...prepared]) {
    const { rule, keyIds, formerKeyIds, original, isBinary } = value;
    if (value.value === original)
      opened.set(value, Object.assign(new PersonalValue(rule, keyIds, original, isBinary), { formerKeyIds }));
  }
  if (opened.size > 0) await codec.fieldCodec.with({ access: 'read' }).decrypt([...opened.values()]);
  if (prepared.length > 0) keepClear(prepared, opened, indexed);
  await writeBackPaced(walk.sites);

  const encrypted: EncryptedCell[][] = [];
  for (const cells of staged) {
    let steps = cells.length;
    encrypted.push(
      cells.map((cell) => {
        const value = indexed.get(cell);
        const clear = value && (opened.get(value)?.value ?? value.original);
        const isErased = value && (value.isErased || opened.get(value)?.isErased);
        // An index may hash each piece of the value.
        if (typeof clear === 'string') steps += clear.length;
        return { stored: cell.stored, tokens: codec.tokensOf(cell.field, clear, isErased) };
      }),
    );
    if (pacer.isDue(steps)) await pacer.pause();
  }
  return encrypted;
}

/** In the step 'prepare' a value is encrypted all the same, which refuses what the next step would, and is then put back. */
function keepClear(
  values: readonly PersonalValue[],
  opened: ReadonlyMap<PersonalValue, PersonalValue>,
  indexed: ReadonlyMap<StagedCell, PersonalValue>,
): void {
  const indexedFields = new Map<PersonalValue, RecordField>();
  for (const [{ field }, value] of indexed) indexedFields.set(value, field);
  for (const value of values) {
    const clear = opened.get(value)?.value ?? value.original;
    const field = indexedFields.get(value);
    if (field && (value.isErased || opened.get(value)?.isErased)) value.value = standInFor(field, clear);
    else if (canBeStoredClear(clear)) value.value = clear;
  }
}
