import { randomBytes } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { isObject } from '../../support/values';
import type { FieldCodec } from '../codec/field-codec';
import { TEXT_PREFIX } from '../codec/formats/default-format';
import type { SerializedObject } from '../codec/serializer';
import { ConfigurationException, ErrorCode } from '../exceptions';
import type { FieldEncrypter } from '../objects/field-encrypter';
import { leadsToDecorated } from '../objects/walk/copy';
import { Walk } from '../objects/walk/walk';
import { keyIdOf } from '../schema/key-id';
import type { Rollout } from '../schema/declarations';
import type { PropertyPlan } from '../schema/plan';
import type { Schema } from '../schema/schema';
import type { Groups } from '../schema/subjects';
import { copiedFieldIn, type Original, type StoredText } from './copied-values';
import { type Reading, RowDecryption } from './decrypt-rows';
import { decryptWhatIsSound } from './decrypt-sound';
import { encryptRecords, hasKeysFor } from './encrypt-cells';
import { IndexTokens } from './index-tokens';
import { inspectRows } from './inspect';
import { asStoredJson, clearFieldIn } from './json-checks';
import { decryptForMoving, type MovingCell } from './moving-cells';
import type { RecordField, RecordIndex, RecordStore, Row, Token } from './record-store';
import { Restrictions } from './restrictions';
import { rolloutOf } from './rollout';
import { RotatingWrite, type TokenMover } from './rotating-write';
import type { Cell } from './staged-cell';
import { TokenHolders } from './token-holders';

/** What to give the driver for a cell, and for each of its field's indexes. */
export interface EncryptedCell {
  readonly stored: unknown;
  readonly tokens: readonly unknown[];
}

/**
 * The codec as an ORM's adapter sees it, and with `RecordSet` the entry to this folder. The adapter hands it flat
 * batches of cells. It adds what a column needs beyond `FieldCodec`: values nested in arrays and JSON, and index tokens.
 */
export class RecordCodec {
  readonly schema: Schema;
  /** The groups that are encrypted, or `undefined` for all. */
  readonly groups: Groups;
  readonly tokens: IndexTokens;
  readonly restrictions = new Restrictions(this);
  /** @internal */
  readonly fieldCodec: FieldCodec;

  constructor(encrypter: FieldEncrypter) {
    this.schema = encrypter.schema;
    this.fieldCodec = encrypter.codec;
    this.tokens = new IndexTokens(encrypter.codec.keys);
    this.groups = encrypter.codec.settings.groups;
  }

  /**
   * Stands in a column that cannot be encrypted yet. If it were ever left there, reading it would throw. Each one
   * differs, since the column may still have the unique index of its clear values.
   */
  get placeholder(): string {
    return `${TEXT_PREFIX}pending${randomBytes(8).toString('hex')}`;
  }

  /** Whether the option `readFormats` leaves a format out. */
  get refusesFormats(): boolean {
    return this.fieldCodec.settings.refusedFormats.length > 0;
  }

  /** Encrypts the cells of many records with one look-up of keys, which `areNewSubjects` spares. */
  async encrypt(records: readonly (readonly Cell[])[], areNewSubjects = false): Promise<EncryptedCell[][]> {
    const encrypted = await encryptRecords(this, records, areNewSubjects);
    await this.tokens.beforeWriting();
    return encrypted;
  }

  /** Whether all subjects of these cells have a key to write with. It creates none. */
  hasKeysFor(cells: readonly Cell[]): Promise<boolean> {
    return hasKeysFor(this, cells);
  }

  /** For each cell, whether the stored record already holds its value, encrypted as it should be. */
  async areStored(pairs: readonly { readonly cell: Cell; readonly row: Row }[]): Promise<boolean[]> {
    const answers = pairs.map(() => false);
    for (const field of new Set(pairs.map(({ cell }) => cell.field))) {
      const places = [...pairs.keys()].filter((at) => pairs[at].cell.field === field);
      const inspected = await inspectRows(
        this,
        [field],
        places.map((at) => pairs[at].row),
      );
      inspected.forEach(([{ cell, findings }], next) => {
        const at = places[next];
        answers[at] = findings.size === 0 && isDeepStrictEqual(cell?.clear, pairs[at].cell.value);
      });
    }
    return answers;
  }

  /** The clear values of stored cells that are to be encrypted again, for other subjects or another end date. */
  decryptForMoving(cells: readonly MovingCell[]): ReturnType<typeof decryptForMoving> {
    return decryptForMoving(this, cells);
  }

  /** Copies of the rows of a query, with their fields decrypted. All keys are fetched together. */
  decrypt<Field extends RecordField>(rows: readonly Row[], reading: Reading<Field>): Promise<Row[]> {
    return new RowDecryption(this, reading).run(rows);
  }

  /** The same for records that are about to be overwritten or removed. A field that cannot be read is left out. */
  decryptWhatIsSound<Field extends RecordField>(
    rows: readonly Row[],
    reading: Reading<Field>,
  ): Promise<Row[]> {
    return decryptWhatIsSound(this, rows, reading);
  }

  /** The step of a rollout that a property's column is at, if any. */
  rolloutOf(plan: PropertyPlan): Rollout | undefined {
    return rolloutOf(this.schema, plan);
  }

  /** For a blind index whose tokens may be missing or stale, as in a rollout. */
  tokenHoldersOf(store: RecordStore, field: RecordField, index: RecordIndex): TokenHolders {
    return new TokenHolders(this, store, field, index);
  }

  /** Throws if the key store has no place for the secret that the field's index needs. */
  requireIndexSecret({ label }: RecordField): void {
    if (!this.fieldCodec.keys.isAxonLayout) return;
    throw new ConfigurationException(
      ErrorCode.NotInAxonMode,
      `${label} has a @BlindIndex or a search index, whose secret layout: 'axon' has no place for. Use the default layout.`,
    );
  }

  /** Whether each ciphertext that is written starts with one of the `CIPHERTEXT_PREFIXES`. */
  get marksCiphertext(): boolean {
    return this.fieldCodec.settings.format === 'default';
  }

  /** Whether erasures leave a record that other instances can follow. */
  get hasLedger(): boolean {
    return !this.fieldCodec.keys.isAxonLayout;
  }

  /** For one write to these unique indexes while `tokens.isRotating`: its tokens, and a codec that uses them. */
  forRotatingWrite(
    indexes: readonly RecordIndex[],
    move: TokenMover,
  ): RecordCodec & { tokens: RotatingWrite } {
    const tokens = new RotatingWrite(this.fieldCodec.keys, indexes, move);
    return Object.assign(Object.create(this) as RecordCodec, { tokens });
  }

  /** What to give the driver for each of the field's indexes. The replacement of an erased value identifies nobody. */
  tokensOf({ indexes }: RecordField, clear: unknown, isErased = false): unknown[] {
    return indexes.map((index) => {
      if (isErased) return storedToken(index, index.scheme.ofErased);
      return clear == null
        ? null
        : storedToken(index, this.tokens.toWrite(index.scheme, clear as string | Uint8Array));
    });
  }

  serialize({ plan }: RecordField, clear: unknown): SerializedObject {
    return this.fieldCodec.settings.serializer.serialize(plan.rules[0], clear);
  }

  /** Whether two ids lead to one key. */
  isSameSubject(a: unknown, b: unknown, label: string): boolean {
    return a == null || b == null
      ? a == b
      : keyIdOf(this.schema, a, label) === keyIdOf(this.schema, b, label);
  }

  /** The value as it will be read back from JSON, or `undefined` if some of its personal data could not be found there. */
  asJson(field: RecordField, value: unknown): unknown {
    return asStoredJson(this, field, value);
  }

  /** For a column that is not protected: the label of a clear personal value that `store` would put in it. */
  clearFieldStoredBy(value: unknown, store: (value: object) => unknown): string | undefined {
    return isObject(value) && leadsToDecorated(this.schema, value)
      ? clearFieldIn(this, store(value), value)
      : undefined;
  }

  /** For a record that is not protected: the label of a field of the original whose clear value it would store. */
  fieldCopiedFrom(original: Original, stored: readonly StoredText[]): string | undefined {
    return copiedFieldIn(this, original, stored);
  }

  /** @internal */
  newWalk(purpose: 'encrypt' | 'decrypt'): Walk {
    return new Walk(this.schema, { purpose, groups: this.groups });
  }
}

function storedToken(index: RecordIndex, token: Token | null): unknown {
  return token !== null && index.toStored ? index.toStored(token) : token;
}
