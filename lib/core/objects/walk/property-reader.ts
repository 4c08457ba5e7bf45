import { isMap, isUint8Array } from 'node:util/types';
import {
  isList,
  isObject,
  isPlainObject,
  type Properties,
  reviveBuffer,
  typeNameOf,
} from '../../../support/values';
import type { PersonalValue } from '../../codec/personal-value';
import { DataException, ErrorCode } from '../../exceptions';
import { checkDepth } from '../../limits';
import { misplaced } from '../../schema/placement';
import type { ClassPlan, PropertyPlan, Treatment, ValueRule } from '../../schema/plan';
import type { Schema } from '../../schema/schema';
import { Subject } from '../../schema/subjects';
import { type Collection, CollectionSnapshot, entriesOf, isKeyed } from './collection';
import { MemberCount } from './member-count';
import { planOfNested } from './nested-class';

/** What a property reader needs from the walk that it serves. */
export interface Collector {
  readonly schema: Schema;
  readonly isEncrypting: boolean;
  isSelected(rule: ValueRule): boolean;
  addValue(rule: ValueRule, subjects: Subject | undefined, value: unknown, isBinary: boolean): PersonalValue;
  addObject(object: object, plan: ClassPlan | undefined, subjects: Subject | undefined, depth: number): void;
  /** An instance of an undecorated class under `@DeepPersonalData`, which may have decorated ones inside. */
  addWrapper(wrapper: object, label: string, subjects: Subject | undefined, depth: number): void;
  /** True the first time that a collection is offered. */
  claim(collection: Collection): boolean;
}

interface Position {
  readonly subjects: Subject | undefined;
  readonly depth: number;
  readonly isInsideKeyed: boolean;
}

/** Takes one property's value apart, through any nesting of collections, into personal values and objects. */
export class PropertyReader {
  private readonly seen = new Map<object, { at: Position; treatment: Treatment; result: unknown }>();
  private readonly count: MemberCount;

  constructor(
    private readonly collector: Collector,
    private readonly plan: PropertyPlan,
    private readonly holder: Properties,
  ) {
    this.count = new MemberCount(plan.label, collector.isEncrypting);
  }

  /** Returns the value, or in its place a `PersonalValue` or a `CollectionSnapshot`. */
  read(value: unknown, subjects: Subject | undefined, depth: number): unknown {
    const { label, scope, values, keys } = this.plan;
    if (scope && !isKeyed(value) && !isList(value)) {
      throw misplaced(label, `a scope is for a Map or a plain record, not ${typeNameOf(value)}. Remove it.`);
    }
    if (!scope && (isMap(value) || (values !== 'deep' && isPlainObject(reviveBuffer(value))))) {
      const otherwise = isMap(value) ? '' : ', or use @SerializedPersonalData or @DeepPersonalData';
      throw misplaced(
        label,
        `a Map or a plain record needs a scope. Set it to 'key', 'value' or 'both'${otherwise}.`,
      );
    }
    const at = { subjects, depth, isInsideKeyed: false };
    // The scope says that this is a record, even if it has the keys of a Buffer in JSON.
    if (scope) return this.readCollection(value as Collection, values ?? keys, at);
    return this.readPart(value, values ?? keys, at);
  }

  private readPart(part: unknown, treatment: Treatment, at: Position): unknown {
    if (part == null || treatment === undefined) return part;
    if (treatment !== 'deep') {
      const value = this.revived(part);
      if (typeof value === 'string' || isUint8Array(value)) {
        if (!this.collector.isSelected(treatment)) return part;
        return this.collector.addValue(treatment, at.subjects, value, typeof value !== 'string');
      }
    }
    // Under @DeepPersonalData a plain object is a record only where the scope says so.
    const isRecord = isPlainObject(part) && (treatment !== 'deep' || (this.plan.scope && !at.isInsideKeyed));
    if (isRecord || isMap(part) || isList(part)) return this.readCollection(part, treatment, at);
    if (treatment !== 'deep' || !isObject(part) || isUint8Array(part))
      throw this.unsupported(part, treatment);

    checkDepth(at.depth + 1, this.plan.label);
    const { schema } = this.collector;
    const plan = isPlainObject(part)
      ? planOfNested(schema, part, this.plan, this.holder)
      : schema.planOfInstance(part);
    if (plan) this.collector.addObject(part, plan, at.subjects, at.depth + 1);
    else this.collector.addWrapper(part, this.plan.label, at.subjects, at.depth + 1);
    return part;
  }

  /** Among records, `{ type: 'Buffer', data: [] }` is a valid one too, and comes back as it was if it is read as one. */
  private revived(part: unknown): unknown {
    const value = reviveBuffer(part);
    return this.plan.scope && value !== part && (value as Buffer).length === 0 ? part : value;
  }

  private readCollection(collection: Collection, treatment: Treatment, at: Position): unknown {
    const earlier = this.seen.get(collection);
    if (earlier && earlier.at.subjects === at.subjects && earlier.treatment === treatment)
      return earlier.result;
    checkDepth(at.depth + 1, this.plan.label);

    const { scope, keys, values, keySubjects } = this.plan;
    const isMapLike = !isList(collection);
    const forKeys = isMapLike ? (scope ? keys : values) : undefined;
    const forValues = isMapLike ? values : treatment;
    const inside = { ...at, depth: at.depth + 1, isInsideKeyed: at.isInsideKeyed || isMapLike };
    const readKeys: unknown[] = [];
    const members: unknown[] = [];
    for (const [key, value] of entriesOf(collection)) {
      this.count.add(forValues === undefined ? key : value);
      if (forKeys !== undefined && forValues !== undefined) this.count.add(key);
      let { subjects } = at;
      if (isMapLike && !at.isInsideKeyed)
        for (const rule of keySubjects) subjects = new Subject(this.collector.schema, rule, key, subjects);
      if (isMapLike)
        readKeys.push(
          this.readPart(key, forKeys === 'deep' && !isObject(key) && !scope ? undefined : forKeys, inside),
        );
      members.push(
        this.readPart(value, forValues, subjects === at.subjects ? inside : { ...inside, subjects }),
      );
    }
    const holdsValues = typeof keys === 'object' || typeof values === 'object';
    const result = holdsValues
      ? new CollectionSnapshot(collection, readKeys, members, this.collector.claim(collection))
      : collection;
    this.seen.set(collection, { at, treatment, result });
    return result;
  }

  private unsupported(value: unknown, treatment: Treatment): DataException {
    const fix =
      treatment === 'deep'
        ? '@DeepPersonalData takes objects. Use @PersonalData or @SerializedPersonalData.'
        : '@PersonalData takes strings, bytes and collections of them. Use @SerializedPersonalData.';
    return new DataException(
      ErrorCode.UnsupportedValue,
      `${this.plan.label} holds a ${typeNameOf(value)}, but ${fix}`,
    );
  }
}
