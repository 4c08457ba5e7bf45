// What an ORM's adapter implements. `RecordCodec` and `RecordSet` do the rest, and know no database.

import type { Rollout } from '../schema/declarations';
import type { PropertyPlan, SubjectRule } from '../schema/plan';

/** A record as the database driver gives and takes it, by the names of its columns. */
export type Row = Record<string, unknown>;

/** A column that is stored clear: a part of the primary key, or a subject's id. */
export interface ClearField {
  readonly name: string;
  /** The value as the application knows it, given what the driver returned. */
  fromStored(stored: unknown): unknown;
}

/** A decorated property, and the column that holds its ciphertext. */
export interface RecordField {
  readonly plan: PropertyPlan;
  readonly name: string;
  /** The path of the clear property in the entity. */
  readonly path: string;
  /** `Entity.path`, for messages. */
  readonly label: string;
  /** The column holds one string, bytes, an array of either, or JSON. */
  readonly shape: 'text' | 'bytes' | 'array' | 'json';
  /** The nearest subject of each group that the field may use. Fields with equal subjects should share the array. */
  readonly subjects: readonly (ClearField & { readonly rule: SubjectRule })[];
  /** The columns at which the field's retention periods start, if it has any. */
  readonly dates?: readonly (ClearField & { readonly property: string })[];
  readonly indexes: readonly RecordIndex[];
  /** What `RecordCodec.rolloutOf` says. */
  readonly rollout?: Rollout;
  readonly isNullable?: boolean;
  /** Undoes the driver's form, such as JSON text. The result is still encrypted. */
  fromStored(stored: unknown): unknown;
  /** The other way. It throws a `DataException` for a value that the column cannot hold. */
  toStored(value: unknown): unknown;
  /** What the application sees of a decrypted value, which may pass through a transformer first. */
  toApplication(clear: unknown): unknown;
}

/** One hash of a value, or the hashes of its pieces. */
export type Token = string | readonly number[];

/** A column that holds the tokens of a field. */
export interface RecordIndex {
  readonly name: string;
  readonly scheme: IndexScheme;
  readonly isUnique: boolean;
  /** For each unique key that covers all records, its other columns, which a page then has too. Default: itself alone. */
  readonly uniqueWith?: readonly (readonly string[])[];
  /** The form in which the driver takes and returns a token, if that is not the token itself. */
  toStored?(token: Token): unknown;
}

/** Makes the tokens that an index holds in place of values. Each scheme gets a secret of its own. */
export interface IndexScheme {
  /** What the secret is derived for. */
  readonly name: string;
  /** Whether values that differ only in case have one token. */
  readonly ignoresCase: boolean;
  /** The spelling that is hashed, if that is not the value itself. */
  readonly normalize?: (text: string) => string;
  /** What the index holds for an erased value. */
  readonly ofErased: Token | null;
  tokenOf(value: string | Uint8Array, secret: Buffer): Token;
}

/** Records in the order of their keys, each with its key, these fields, and their subjects, dates and indexes. */
export interface Page {
  readonly fields: readonly RecordField[];
  readonly limit: number;
  /** The key of the last record of the page before. */
  readonly after?: readonly unknown[];
  /** Records that have no token for any of the fields may be left out. */
  readonly isIndexedOnly?: boolean;
}

/** The records whose index holds one of the tokens, or that store one of the values in the clear. */
export interface Sought {
  readonly field: RecordField;
  readonly index: RecordIndex;
  readonly tokens: readonly unknown[];
  readonly values?: readonly (string | Uint8Array)[];
}

/** One table or collection, soft-deleted records included. No listener, version or time stamp notices these calls. */
export interface RecordStore {
  /** The entity's name. */
  readonly name: string;
  /** The table's name. */
  readonly source: string;
  /** Names the database and the table alike in every process. Absent if the table ends with its connection. */
  readonly location?: string;
  readonly key: readonly (ClearField & { readonly path: string })[];
  readonly fields: readonly RecordField[];
  count(): Promise<number>;
  scan(page: Page): Promise<Row[]>;
  /** The records in which a subject column, by its name, holds one of the ids. It may give more, but never fewer. */
  readBySubject(ids: ReadonlyMap<string, readonly string[]>, page: Page): Promise<Row[]>;
  /** Each record comes as in a page of that one field. It may give more. Only unique indexes need it. */
  readByValue?(sought: Sought): Promise<Row[]>;
  /** Writes the values of each record that is still as it was read, and gives the others as they are now. */
  compareAndSet(
    fields: readonly RecordField[],
    changes: readonly { readonly row: Row; readonly values: Row }[],
  ): Promise<{ written: number; newer: Row[] }>;
  /** Gives all records that have one of the map's tokens the token that it maps to. Only unique indexes need it. */
  moveTokens?(index: RecordIndex, moves: ReadonlyMap<string, string>): Promise<void>;
  /** Whether `compareAndSet` failed, with nothing written, because a token would no longer be unique. */
  isDuplicate(error: unknown): boolean;
}
