import { restrictedKeyIdsOf } from '../keys/restricted-key-ids';
import { decryptWhatIsSound } from './decrypt-sound';
import type { RecordCodec } from './record-codec';
import type { RecordField, Row } from './record-store';
import { idsByColumn } from './scan';

const WITHHELD = Symbol('withheld');

/**
 * A restricted value keeps its index tokens, so that it stays unique and can be found again later. An adapter
 * therefore asks here which of the records that a token finds must be left out.
 */
export class Restrictions {
  constructor(private readonly codec: RecordCodec) {}

  /**
   * False in a key store that has never had a restriction, unless the field outlives erasures. Ask it once the tokens
   * are loaded, which brings the engine's view up to date.
   */
  mayApplyTo(field: RecordField): boolean {
    const { header, grants } = this.codec.fieldCodec.keys;
    if (!header.isOpen) return false;
    return (header.fields.restrictedAfter !== undefined || outlivesErasure(field)) && !grants.isOpen;
  }

  /** The ids, by subject column, of all who have restricted values in the field. `undefined` if they cannot be listed. */
  async subjectsOf(field: RecordField): Promise<Map<string, string[]> | undefined> {
    const keyIds = outlivesErasure(field) ? undefined : await restrictedKeyIdsOf(this.codec.fieldCodec.keys);
    return keyIds && idsByColumn([field], keyIds);
  }

  /** The records whose value is restricted. Each must have the field and its subjects under their names. */
  async among(field: RecordField, rows: readonly Row[]): Promise<Row[]> {
    const read = await decryptWhatIsSound(this.codec, rows, {
      placements: [{ field, key: field.name, subjectKeys: field.subjects.map(({ name }) => name) }],
      present: (_field, clear, replaced) => (replaced?.cause === 'restricted' ? WITHHELD : clear),
      mayRepeat: false,
    });
    return rows.filter((_row, at) => read[at][field.name] === WITHHELD);
  }
}

function outlivesErasure({ plan }: RecordField): boolean {
  return plan.rules.some(({ layers }) => layers.some(({ retention }) => retention?.overridesErasure));
}
