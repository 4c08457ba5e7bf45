import { isDate, isUint8Array } from 'node:util/types';
import { asBuffer, isObject, type Properties, typeNameOf } from '../../support/values';
import { DataException, ErrorCode } from '../exceptions';
import type { Schema } from './schema';

/** What identifies a person: text, an integer, bytes, or an object with a `toString` of its own. */
export type SubjectId = string | number | bigint | { toString(): string };

const UUID_LENGTH = 36;
const TRAILING_UUID = /[\da-f]{8}-[\da-f]{4}-[\da-f]{4}-[\da-f]{4}-[\da-f]{12}$/i;

/** The one spelling of a key id. `4`, `'4'` and `4n` are equal, and so are UUIDs in either case. */
export function keyIdOf(schema: Schema, id: unknown, label: string, prefix = ''): string {
  const text = typeof id === 'string' ? id : spell(schema, id);
  if (!text || !text.isWellFormed()) {
    throw new DataException(
      ErrorCode.InvalidSubjectId,
      `${label} is not a usable subject id (it is ${text === '' ? 'empty' : typeNameOf(id)}). Set it to a ` +
        `non-empty string, a safe integer, or an object with its own toString(). If it is a relation, load it.`,
    );
  }
  return withLowerCaseUuid(prefix + text);
}

export function withLowerCaseUuid(keyId: string): string {
  const uuidStart = keyId.length - UUID_LENGTH;
  if (uuidStart < 0 || keyId[uuidStart + 8] !== '-') return keyId;
  const tail = keyId.slice(uuidStart);
  const lower = tail.toLowerCase();
  return lower !== tail && TRAILING_UUID.test(tail) ? keyId.slice(0, uuidStart) + lower : keyId;
}

function spell(schema: Schema, id: unknown, isReference = false): string | undefined {
  if (typeof id === 'string') return id;
  if (typeof id === 'bigint' || Number.isSafeInteger(id)) return String(id);
  if (!isObject(id) || Array.isArray(id)) return undefined;
  if (isUint8Array(id)) return asBuffer(id).toString('hex');
  // A date's own text depends on the time zone.
  if (isDate(id)) return Number.isNaN(id.getTime()) ? undefined : id.toISOString();

  // A reference to a person (`order.customer`) stands for that person's id.
  const idProperties = new Set(schema.planOfInstance(id)?.subjects.map(({ property }) => property));
  if (idProperties.size === 1 && !isReference)
    return spell(schema, (id as Properties)[[...idProperties][0]], true);

  const toString: unknown = Reflect.get(id, 'toString');
  const text: unknown = typeof toString === 'function' ? toString.call(id) : undefined;
  return typeof text === 'string' && !text.startsWith('[object ') ? text : undefined;
}
