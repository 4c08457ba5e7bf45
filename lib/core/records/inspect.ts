import { isDeepStrictEqual } from 'node:util';
import { mapPaced } from '../../support/pacer';
import type { Finding } from '../codec/inspection';
import { DataException, ErrorCode, GdprException } from '../exceptions';
import { isTombstone } from '../keys/store/key-record';
import type { Walk } from '../objects/walk/walk';
import { writeBack } from '../objects/walk/write-back';
import type { RecordCodec } from './record-codec';
import type { RecordField, Row } from './record-store';
import { StagedCell } from './staged-cell';

/** What one field of one stored record turned out to hold. */
export interface Inspected {
  readonly field: RecordField;
  /** Decrypted, unless it is unreadable. */
  readonly cell?: StagedCell;
  readonly findings: ReadonlySet<Finding>;
  /** False if the cell is just what is stored. Plaintext of an erased subject is given as its replacement. */
  readonly differsWhenClear?: boolean;
  /** Whether the value's subject is erased. */
  readonly isGone?: boolean;
  /** What each of the field's indexes should hold, if that can be known. */
  readonly tokens?: readonly unknown[];
}

/** Decrypts a batch of stored records and says what is amiss in each. A bad value is a finding. An outage throws. */
export async function inspectRows(
  codec: RecordCodec,
  fields: readonly RecordField[],
  rows: readonly Row[],
): Promise<Inspected[][]> {
  const { fieldCodec } = codec;
  const walked = rows.map((row) => fields.map((field) => walkCell(codec, field, row)));
  const values = walked.flat().flatMap((found) => found?.walk.values ?? []);
  const findings = await fieldCodec.inspect(values);

  // Erasure does not reach a value that was never encrypted, so the key store is asked about its subject.
  const notOurs = values.filter((value) => findings.has(value) && findings.get(value) !== 'outdated');
  const keyIds = [
    ...new Set(notOurs.flatMap((value) => value.keyIds.filter((keyId) => keyId !== undefined))),
  ];
  const records = keyIds.length > 0 ? await fieldCodec.keys.readRecords(keyIds) : [];
  const erased = new Set<string | undefined>(keyIds.filter((_keyId, at) => isTombstone(records[at])));
  const leftBehind = new Set(
    [...findings.keys()].filter((value) => value.keyIds.some((keyId) => erased.has(keyId))),
  );
  await fieldCodec.replace([...leftBehind].filter((value) => findings.get(value) !== 'unreadable'));
  if (values.length > 0) await fieldCodec.keys.header.loadSecrets();

  return mapPaced(walked, (cells) =>
    cells.map((found, at): Inspected => {
      const field = fields[at];
      if (!found) return { field, findings: new Set(['unreadable']) };
      const { cell, walk } = found;
      const own = new Set(walk.values.flatMap((value) => findings.get(value) ?? []));
      const isGone = walk.values.some((value) => value.isErased || leftBehind.has(value));
      if (own.has('unreadable'))
        return {
          field,
          findings: own,
          isGone,
          tokens: isGone ? codec.tokensOf(field, null, true) : undefined,
        };
      writeBack(walk.sites);
      const differsWhenClear = walk.values.some(({ value, original }) => value !== original);
      return {
        field,
        findings: own,
        cell,
        differsWhenClear,
        isGone,
        tokens: codec.tokensOf(field, cell.clear, isGone),
      };
    }),
  );
}

/** The indexes that do not hold what they should, by name, with what that is. */
export function wrongIndexesIn(
  row: Row,
  { field, tokens = [] }: Inspected,
): [name: string, token: unknown][] {
  return tokens.flatMap((token, at): [string, unknown][] => {
    const { name } = field.indexes[at];
    return isDeepStrictEqual(token, row[name]) ? [] : [[name, token]];
  });
}

function walkCell(
  codec: RecordCodec,
  field: RecordField,
  row: Row,
): { cell: StagedCell; walk: Walk } | undefined {
  try {
    const cell = StagedCell.inRow(codec.schema, field, row);
    return { cell, walk: cell.addTo(codec.newWalk('decrypt')).finishNow() };
  } catch (error) {
    const isAboutTheRow =
      error instanceof DataException ||
      error instanceof SyntaxError ||
      (error instanceof GdprException && error.code === ErrorCode.UnknownClass);
    if (isAboutTheRow) return undefined;
    throw error;
  }
}
