import { isDeepStrictEqual } from 'node:util';
import { mapPaced } from '../../support/pacer';
import { markAsErased } from '../codec/erased-marks';
import { formerKeyIdsAt } from '../codec/former-keys';
import type { Finding } from '../codec/inspection';
import type { PersonalValue } from '../codec/personal-value';
import { endsOf } from '../codec/retention-terms';
import { DataException, ErrorCode, GdprException } from '../exceptions';
import { isTombstone, type KeyRecord } from '../keys/store/key-record';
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
  /** Whether it is encrypted for a restricted subject, or retained after an erasure. `cell` has its value all the same. */
  readonly isRestricted?: boolean;
  /** What each of the field's indexes should hold, if that can be known. */
  readonly tokens?: readonly unknown[];
}

/**
 * Decrypts a batch of stored records and says what is amiss in each. A bad value is a finding. An outage throws.
 * `keepsErased` is for cells that will be encrypted again, where a replacement could become live data.
 */
export async function inspectRows(
  codec: RecordCodec,
  fields: readonly RecordField[],
  rows: readonly Row[],
  keepsErased = false,
): Promise<Inspected[][]> {
  const { fieldCodec } = codec;
  const walked = rows.map((row) => fields.map((field) => walkCell(codec, field, row)));
  const values = walked.flat().flatMap((found) => found?.walk.values ?? []);
  const findings = await fieldCodec.inspect(values);

  const leftBehind = await leftBehindAmong(codec, findings);
  await fieldCodec.replace([...leftBehind].filter((value) => findings.get(value) !== 'unreadable'));
  for (const value of keepsErased ? values.filter(({ erasure }) => erasure) : []) {
    if (findings.has(value)) await markAsErased(value, fieldCodec.settings.backend);
    else [value.value, value.isStored] = [value.original, value.wasStored];
  }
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
      cell.ends = endsOf(walk.values);
      const differsWhenClear = walk.values.some(({ value, original }) => value !== original);
      return {
        field,
        findings: own,
        cell,
        differsWhenClear,
        isRestricted: walk.values.some(({ isRestricted }) => isRestricted),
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

/** Erasure does not reach a value that was never encrypted, so the key store is asked about its subject. */
async function leftBehindAmong(
  { fieldCodec }: RecordCodec,
  findings: ReadonlyMap<PersonalValue, Finding>,
): Promise<Set<PersonalValue>> {
  const notOurs = [...findings].flatMap(([value, finding]) =>
    finding === 'outdated' || finding === 'old-keys' ? [] : [value],
  );
  const keyIds = [
    ...new Set(notOurs.flatMap(({ allKeyIds }) => allKeyIds.filter((keyId) => keyId !== undefined))),
  ];
  const read = keyIds.length > 0 ? await fieldCodec.keys.readRecords(keyIds) : [];
  const records = new Map<string | undefined, KeyRecord | undefined>(
    keyIds.map((keyId, at) => [keyId, read[at]]),
  );
  // An earlier prefix counts only until the subject has a key under the present one.
  const isErased = (value: PersonalValue, layer: number): boolean => {
    const own = records.get(value.keyIds[layer]);
    return own
      ? isTombstone(own)
      : formerKeyIdsAt(value, layer).some((keyId) => isTombstone(records.get(keyId)));
  };
  return new Set(notOurs.filter((value) => value.keyIds.some((_keyId, layer) => isErased(value, layer))));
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
