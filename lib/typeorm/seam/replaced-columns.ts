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
export function watchReplacements(column: Column, property: string): void {
  if (watched.has(column)) return;
  watched.add(column);
  let lastHidden: WeakRef<object> | undefined;
  intercept<Column, [unknown, boolean?], unknown>(column, 'getEntityValue', (self, original, args) => {
    lastHidden = undefined;
    // Conditions ask for the transformed value, and a condition that is left out would match every row.
    if (args[1] || !isWithheld(column, property, args[0])) return original.apply(self, args);
    lastHidden = new WeakRef(args[0] as object);
    return undefined;
  });
  intercept<Column, [Row, unknown], void>(column, 'setEntityValue', (self, original, [entity, value]) => {
    // After save(), TypeORM asks for each nullable column, and sets those that have no value to null.
    if (value === null && lastHidden?.deref() === entity) return;
    if (!(value instanceof Replacement)) return original.call(self, entity, value);
    original.call(self, entity, value.value);
    ReplacementMarks.mark(holderOf(column, entity) as Row, property, value.replaced, true);
  });
}

/** Throws if writing the value set would store what was only the replacement of a restricted value. */
export function refuseReplacements(field: ProtectedColumn, valueSet: Row, isForInsert: boolean): void {
  const { column, plan, shape, label } = field;
  const holder = ReplacementMarks.areInUse() ? holderOf(column, valueSet) : undefined;
  const mark = holder && ReplacementMarks.restrictedOn(holder, plan.property);
  const value = holder?.[plan.property];
  if (!holder || !mark || value === undefined) return;
  // An object that was edited, or built from the old one, still has replacements in its other parts.
  const mayHoldSome = isObject(value) && (value === mark.given || shape === 'json' || shape === 'array');
  if (ReplacementMarks.isUnchanged(holder, mark) ? !isForInsert : !mayHoldSome) return;
  throw new SubjectRestrictedException(
    `${label} was loaded while its subject was restricted, so this would store replacements as data. Load the ` +
      `entity again once the restriction is lifted, or inside KeyService.withAccess.`,
  );
}

function isWithheld(column: Column, property: string, entity: unknown): boolean {
  const holder = ReplacementMarks.areInUse() ? holderOf(column, entity) : undefined;
  const mark = holder && ReplacementMarks.restrictedOn(holder, property);
  return holder !== undefined && mark !== undefined && ReplacementMarks.isUnchanged(holder, mark);
}
