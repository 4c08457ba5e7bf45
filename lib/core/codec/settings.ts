import type { GcmBackend } from '../cipher/gcm-backend';
import type { AccessLevel } from '../keys/state/access-grants';
import type { Format } from './formats/recognize';
import type { PersonalField } from '../schema/replacement-value-provider';
import type { Replacer } from './replacer';
import type { FieldSerializer } from './field-serializer';
import type { Groups } from '../schema/subjects';

/** Reads a value that another library encrypted. Returns `undefined` if the value is not one of those. */
export type LegacyDecrypter = (stored: string | Buffer, field: PersonalField) => unknown;

/** An encrypter's options, checked, with those of one call applied. */
export interface Settings {
  readonly format: Format;
  readonly refusedFormats: readonly Format[];
  readonly takesForeignAxonKeysAsErased: boolean;
  readonly groups: Groups;
  readonly rejectsPlaintext: boolean;
  readonly replacer: Replacer;
  readonly serializer: FieldSerializer;
  readonly legacyDecrypter?: LegacyDecrypter;
  readonly backend: GcmBackend;
  /** Set if the subjects' ids were only just made, so that their keys are created without looking for them first. */
  readonly expectsNewKeys?: boolean;
  /** What the library's own work may do in spite of a restriction, as the backfill may encrypt a clear value. */
  readonly access?: AccessLevel;
}
