import { randomBytes } from 'node:crypto';
import { isTextOrBytes, toArray } from '../../support/values';
import { claimsDefaultFormat } from '../codec/formats/default-format';
import { describeCiphertext } from '../codec/formats/recognize';
import { hintedClassesOf } from '../schema/class-transformer';
import type { Rollout } from '../schema/declarations';
import type { PropertyPlan } from '../schema/plan';
import type { Schema } from '../schema/schema';
import type { RecordField } from './record-store';

const STAND_IN = /^erased-[\da-f]{24}/;

/** The step that a column is at. Where the classes nested in it name different ones, it is the earlier. */
export function rolloutOf(
  schema: Schema,
  property: PropertyPlan,
  seen = new Set<PropertyPlan>(),
): Rollout | undefined {
  if (property.values !== 'deep' || seen.has(property)) return property.rollout;
  seen.add(property);
  const nested = [...hintedClassesOf(property.typeHint, property.property), ...toArray(property.designType)]
    .flatMap((type) => schema.planOf(type)?.properties ?? [])
    .map((plan) => rolloutOf(schema, plan, seen));
  return (['prepare', 'migrate'] as const).find((step) => [property.rollout, ...nested].includes(step));
}

/** A user's text that starts as ciphertext does would be unreadable if it were stored as it is. */
export function canBeStoredClear(value: unknown): boolean {
  return isTextOrBytes(value) && !claimsDefaultFormat(value) && !describeCiphertext(value, false);
}

/** What stands for an erased value where the replacement alone would be a duplicate, or would be found by look-ups. */
export function standInFor(field: RecordField, replacement: unknown): string | Buffer {
  const standIn = `erased-${randomBytes(12).toString('hex')}`;
  // `keepLast` reads the end.
  return field.shape === 'bytes'
    ? Buffer.from(standIn)
    : standIn + (typeof replacement === 'string' ? replacement : '');
}

export function isStandIn(stored: unknown): boolean {
  return isTextOrBytes(stored) && STAND_IN.test(Buffer.from(stored).toString('latin1'));
}
