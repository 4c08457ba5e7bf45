import { everythingIn } from '../../support/object-graph';
import { isObject, isPlainObject, type Properties } from '../../support/values';
import type { RetentionEnds } from '../codec/personal-value';
import { marksOn, type Replaced } from '../objects/replaced-fields';
import type { Walk } from '../objects/walk/walk';
import type { Schema } from '../schema/schema';
import { Subject } from '../schema/subjects';
import type { RecordField, Row } from './record-store';

/** One field of one record, as an adapter hands it over. */
export interface Cell<Field extends RecordField = RecordField> {
  readonly field: Field;
  /** The id of each of the field's subjects, in order. Cells with equal ids should share the array. */
  readonly subjectIds: readonly unknown[];
  /** It must be the cell's own, since arrays and records in it are changed in place. */
  readonly value: unknown;
  /** Set if the value is what the column holds, and not what the property holds. Only a serialized field has both. */
  readonly isStored?: boolean;
  /** Set if a transformer made the value out of null. It is no new data, so an erased subject may be given it. */
  readonly standsForNull?: boolean;
  /** The value of each of the field's `dates`, in order. */
  readonly dates?: readonly unknown[];
  /** Set for a value that is only encrypted again. A retention that runs from the time of writing keeps its end. */
  readonly ends?: RetentionEnds;
}

export function isSerialized({ plan }: RecordField): boolean {
  return plan.rules[0]?.storage !== undefined;
}

export function subjectsOf(
  schema: Schema,
  { subjects }: RecordField,
  ids: readonly unknown[],
): Subject | undefined {
  let chain: Subject | undefined;
  for (let at = 0; at < subjects.length; at++) chain = new Subject(schema, subjects[at].rule, ids[at], chain);
  return chain;
}

export function subjectIdsIn(row: Row, { subjects }: RecordField): unknown[] {
  return subjects.map((subject) => subject.fromStored(row[subject.name]));
}

/** A cell's value in an object of its own, where a walk can find the personal values in it and write them back. */
export class StagedCell {
  /** The ends that the cell's values had when they were decrypted. */
  ends?: RetentionEnds;
  private readonly holder: Properties = {};
  private readonly storageProperty: string;

  constructor(
    readonly field: RecordField,
    readonly subjects: Subject | undefined,
    value: unknown,
    isStored = false,
  ) {
    this.storageProperty = field.plan.rules[0]?.storage?.property ?? field.plan.property;
    // The form of what is in the storage field decides the form of the ciphertext.
    if (field.shape === 'bytes') this.holder[this.storageProperty] = Buffer.alloc(0);
    this.holder[isStored ? this.storageProperty : field.plan.property] = value;
  }

  /** From what the driver returned, which stays as it is. */
  static ofStored(field: RecordField, subjects: Subject | undefined, stored: unknown): StagedCell {
    return new StagedCell(field, subjects, copyOf(field.fromStored(stored)), true);
  }

  static inRow(schema: Schema, field: RecordField, row: Row): StagedCell {
    const subjects = subjectsOf(schema, field, subjectIdsIn(row, field));
    const dates = field.dates?.map((date) => date.fromStored(row[date.name]));
    return StagedCell.ofStored(field, subjects, row[field.name]).withRetention(dates);
  }

  withRetention(dates: readonly unknown[] | undefined, ends?: RetentionEnds): this {
    this.field.dates?.forEach(({ property }, at) => (this.holder[property] = dates?.[at]));
    this.ends = ends;
    return this;
  }

  /** A cell with a copy of this one's value. */
  copy(): StagedCell {
    if (isSerialized(this.field) && this.clear === null)
      return new StagedCell(this.field, this.subjects, this.holder[this.storageProperty], true);
    return new StagedCell(
      this.field,
      this.subjects,
      isSerialized(this.field) ? this.clear : copyOf(this.clear),
    ).withRetention(
      this.field.dates?.map(({ property }) => this.holder[property]),
      this.ends,
    );
  }

  /** Once the cell is decrypted and its walk's sites are marked: whether it holds a replacement, however deep. */
  get replaced(): Replaced | undefined {
    const own = marksOn(this.holder).at(0);
    if (own) return own;
    const nested = [...everythingIn(this.clear)].filter(isObject).flatMap(marksOn);
    const cause = (nested.find((mark) => mark.cause === 'restricted') ?? nested.at(0))?.cause;
    return cause && { cause, values: [] };
  }

  get clear(): unknown {
    return this.holder[this.field.plan.property] ?? null;
  }

  /** What to give the driver. */
  get stored(): unknown {
    const value = this.holder[this.storageProperty] ?? null;
    return isSerialized(this.field) && (value as { length: number } | null)?.length === 0
      ? null
      : this.field.toStored(value);
  }

  addTo(walk: Walk): Walk {
    const { plan, rollout } = this.field;
    // A walk enters nested objects later, when nothing would say which column their values are in.
    const first = rollout && walk.finishNow().values.length;
    walk.addProperty(this.holder, plan.property, plan, this.subjects);
    if (first === undefined) return walk;
    for (const value of walk.finishNow().values.slice(first))
      value.rollout = value.rule.rollout ?? plan.rollout;
    return walk;
  }
}

/** Copies the arrays and records that the walk would change in place. */
function copyOf(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(copyOf);
  return isPlainObject(value)
    ? Object.fromEntries(Object.entries(value).map(([key, member]) => [key, copyOf(member)]))
    : value;
}
