import { isDeepStrictEqual } from 'node:util';
import { mapPaced } from '../../support/pacer';
import { markAsErased } from '../codec/erased-marks';
import type { Finding } from '../codec/inspection';
import { endsOf } from '../codec/retention-terms';
import { DataException, ErrorCode, GdprException } from '../exceptions';
import type { Walk } from '../objects/walk/walk';
import { writeBack } from '../objects/walk/write-back';
import { KeyStates } from './key-states';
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
  /** Whether it is in the Axon format, and reads as erased only because no key opens it. */
  readonly isPresumedErased?: boolean;
  /** Whether it is encrypted for a restricted subject, or retained after an erasure. `cell` has its value all the same. */
  readonly isRestricted?: boolean;
  /** Whether its key under an earlier prefix is scheduled, restricted or held, and its present key is not. */
  readonly isPinned?: boolean;
  /** Set if its subjects were just found to have no key. */
  readonly hasNoKey?: boolean;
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

  // Erasure does not reach a value that was never encrypted, so the key store is asked about its subject.
  const unsettled = [...findings.keys()].filter((value) => findings.get(value) !== 'outdated');
  const states = await KeyStates.of(fieldCodec.keys, unsettled);
  const leftBehind = new Set(
    unsettled.filter((value) => findings.get(value) !== 'old-keys' && states.isErased(value)),
  );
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
        isPresumedErased: walk.values.some(({ isPresumedErased }) => isPresumedErased),
        isPinned: own.size > 0 && walk.values.some((value) => states.isPinned(value)),
        hasNoKey: own.size > 0 && walk.values.every((value) => states.hasNoKey(value)),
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
