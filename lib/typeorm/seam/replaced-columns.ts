import { SubjectRestrictedException } from '../../core';
import { ReplacementMarks } from '../../core/spi';
import { isObject } from '../../support/values';
import type { ProtectedColumn } from '../model/protected-entity';
import { type Column, intercept, type Row } from './internals';
import { holderOf } from './virtual-columns';

export type Replaced = Parameters<typeof ReplacementMarks.mark>[2];

/** A replacement on its way from the driver to the entity, which is marked when it arrives. */
export class Replacement {
  constructor(
    readonly value: unknown,
    readonly replaced: Replaced,
  ) {}
}

const watched = new WeakSet<Column>();

/**
 * Marks the entities that this column gives a replacement. TypeORM then sees no value in a property that still holds
 * the replacement of a restricted one, so `save`, `update` and `merge` leave the ciphertext alone.
 */
export function watchReplacements(field: ProtectedColumn, column = field.column): void {
  if (watched.has(column)) return;
  watched.add(column);
  let lastHidden: WeakRef<object> | undefined;
  intercept<Column, [unknown, boolean?], unknown>(column, 'getEntityValue', (self, original, args) => {
    lastHidden = undefined;
    // Conditions ask for the transformed value, and a condition that is left out would match every row.
    if (args[1] || !isWithheld(field, column, args[0])) return original.apply(self, args);
    lastHidden = new WeakRef(args[0] as object);
    return undefined;
  });
  intercept<Column, [Row, unknown], void>(column, 'setEntityValue', (self, original, [entity, value]) => {
    // After save(), TypeORM asks for each nullable column, and sets those that have no value to null.
    if (value === null && lastHidden?.deref() === entity) return;
    if (!(value instanceof Replacement)) return original.call(self, entity, value);
    original.call(self, entity, value.value);
    ReplacementMarks.mark(holderOf(column, entity) as Row, field.plan.property, value.replaced, true);
  });
}

/** Throws if an insert would store nothing, or a replacement, for what is a restricted value in the entity's row. */
export function refuseWithheld(field: ProtectedColumn, valueSet: Row): void {
  if (isWithheld(field, field.column, valueSet)) throw wouldStoreReplacements(field);
}

function isWithheld(field: ProtectedColumn, column: Column, entity: unknown): boolean {
  const { plan, shape } = field;
  const holder = ReplacementMarks.areInUse() ? holderOf(column, entity) : undefined;
  const mark = holder && ReplacementMarks.restrictedOn(holder, plan.property);
  if (!holder || !mark) return false;
  if (ReplacementMarks.isUnchanged(holder, mark)) return true;
  // An object that was edited, or built from the old one, still has replacements in its other parts.
  const value = holder[plan.property];
  if (isObject(value) && (value === mark.given || shape === 'json' || shape === 'array'))
    throw wouldStoreReplacements(field);
  return false;
}

function wouldStoreReplacements({ label }: ProtectedColumn): Error {
  return new SubjectRestrictedException(
    `${label} was loaded while its subject was restricted, so this would store replacements as data. Load the ` +
      `entity again once the restriction is lifted, or inside KeyService.withAccess.`,
  );
}
