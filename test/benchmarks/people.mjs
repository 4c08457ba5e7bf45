import { decryptStringSync, encryptStringSync, generateKey, parseKeySync } from '@47ng/cloak';
import { DataSubjectId, PersonalData } from 'nestjs-gdpr/core';
import { ok } from 'node:assert';
import { randomBytes, randomUUID } from 'node:crypto';
import { EncryptionTransformer } from 'typeorm-encrypted';

export const FIELDS = ['name', 'email', 'phone', 'street', 'note'];

export class Person {}
DataSubjectId()(Person.prototype, 'id');
for (const field of FIELDS) PersonalData()(Person.prototype, field);

export const newIds = (length) => Array.from({ length }, () => randomUUID());

const textOf = (field, id) => `${field}:${id}`.padEnd(27).slice(0, 27);

/** Five values of 27 bytes. */
export function fieldsOf(id) {
  const fields = { id };
  for (const field of FIELDS) fields[field] = textOf(field, id);
  // As they would come from a request: flat strings, and not slices of others.
  return JSON.parse(JSON.stringify(fields));
}

export const personOf = (id) => Object.assign(new Person(), fieldsOf(id));

export function checkClear(people, count) {
  ok(people.length === count);
  ok(people.every((person) => FIELDS.every((field) => person[field] === textOf(field, person.id))));
}

export function checkSealed(people) {
  ok(
    people.length > 0 &&
      people.every((person) => FIELDS.every((field) => !person[field].startsWith(`${field}:`))),
  );
}

const cloakKey = parseKeySync(generateKey());

/** The single-key libraries, each as a TypeORM transformer on AES-256-GCM. */
export const PEERS = {
  'typeorm-encrypted': new EncryptionTransformer({
    key: randomBytes(32).toString('hex'),
    algorithm: 'aes-256-gcm',
    ivLength: 16,
  }),
  cloak: {
    to: (text) => encryptStringSync(text, cloakKey),
    from: (stored) => decryptStringSync(stored, cloakKey),
  },
};

export function convert(people, transformer, direction, fields = FIELDS) {
  for (const person of people)
    for (const field of fields) person[field] = transformer[direction](person[field]);
  return people;
}

export const CIPHERS = { native: true, fallback: false };

export const mapValues = (record, change) =>
  Object.fromEntries(Object.entries(record).map(([name, value]) => [name, change(value, name)]));
