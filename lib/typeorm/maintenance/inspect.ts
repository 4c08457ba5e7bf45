import { DataException, ErrorCode, GdprException } from '../../core';
import type { Finding } from '../../core/codec/inspection';
import { isTombstone } from '../../core/keys/store/key-record';
import { Walk } from '../../core/objects/walk/walk';
import { writeBack } from '../../core/objects/walk/write-back';
import { TEMP } from '../../core/schema/schema';
import { Cell } from '../model/cell';
import type { ProtectedColumn } from '../model/protected-entity';
import { storedSubjectsIn, subjectChain } from '../model/subject-values';
import type { Protection } from '../protection';
import type { Row } from '../seam/internals';

/** What one protected column of one stored row turned out to hold. */
export interface Inspected {
  readonly target: ProtectedColumn;
  /** Decrypted, unless it is unreadable. */
  readonly cell?: Cell;
  readonly findings: ReadonlySet<Finding>;
  /** False if the cell is just what is stored. Plaintext of an erased subject is given as its replacement. */
  readonly differsWhenClear?: boolean;
  /** What the blind index should hold, if there is one and that can be known. */
  readonly index?: string | null;
}

/** Decrypts a batch of raw rows and says what is amiss in each. A bad value is a finding. An outage throws. */
export async function inspectRows(
  protection: Protection,
  targets: readonly ProtectedColumn[],
  rows: readonly Row[],
): Promise<Inspected[][]> {
  const { codec } = protection.encrypter;

  const walked = rows.map((row) => targets.map((target) => walkCell(target, row, protection)));
  const values = walked.flat().flatMap((found) => found?.walk.values ?? []);
  const findings = await codec.inspect(values);

  const notOurs = values.filter((value) => findings.has(value) && findings.get(value) !== 'outdated');
  const keyIds = [
    ...new Set(notOurs.flatMap((value) => value.keyIds.filter((keyId) => keyId !== undefined))),
  ];
  const records = keyIds.length > 0 ? await codec.keys.readRecords(keyIds) : [];
  const erased = new Set<string | undefined>(keyIds.filter((_keyId, at) => isTombstone(records[at])));

  return walked.map((cells) =>
    cells.map((found, at): Inspected => {
      const target = targets[at];
      if (!found) return { target, findings: new Set(['unreadable']) };
      const { cell, walk } = found;
      const own = new Set(walk.values.flatMap((value) => findings.get(value) ?? []));
      const leftBehind = walk.values.filter(
        (value) => findings.has(value) && value.keyIds.some((keyId) => erased.has(keyId)),
      );
      const isGone = leftBehind.length > 0 || walk.values.some(({ isErased }) => isErased);
      if (own.has('unreadable'))
        return { target, findings: own, index: target.index && isGone ? null : undefined };
      for (const value of leftBehind) void codec.replace([value]);
      writeBack(walk.sites);
      const differsWhenClear = walk.values.some(({ value, original }) => value !== original);
      return {
        target,
        findings: own,
        cell,
        differsWhenClear,
        index: target.index && protection.hasher.valueFor(target, cell.clear, isGone),
      };
    }),
  );
}

function walkCell(
  target: ProtectedColumn,
  row: Row,
  { encrypter }: Protection,
): { cell: Cell; walk: Walk } | undefined {
  try {
    const cell = Cell.ofRaw(
      target,
      subjectChain(target.subjects, storedSubjectsIn(row)),
      row[target.column.databaseName],
    );
    return {
      cell,
      walk: cell
        .addTo(new Walk(TEMP, { purpose: 'decrypt', groups: encrypter.codec.settings.groups }))
        .finishNow(),
    };
  } catch (error) {
    const isAboutTheRow =
      error instanceof DataException ||
      error instanceof SyntaxError ||
      (error instanceof GdprException && error.code === ErrorCode.UnknownClass);
    if (isAboutTheRow) return undefined;
    throw error;
  }
}
