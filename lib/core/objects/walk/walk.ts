import { isUint8Array } from 'node:util/types';
import { childrenOf, isSearchable } from '../../../support/object-graph';
import { Pacer } from '../../../support/pacer';
import {
  type Class,
  isList,
  isObject,
  isPlainObject,
  type Properties,
  reviveBuffer,
} from '../../../support/values';
import type { FieldCodec } from '../../codec/field-codec';
import { PersonalValue } from '../../codec/personal-value';
import { DataException, ErrorCode } from '../../exceptions';
import { invalidOption } from '../../options';
import type { ClassPlan, PropertyPlan, ValueRule } from '../../schema/plan';
import type { Schema } from '../../schema/schema';
import {
  fingerprintOf,
  formerKeyIdsOf,
  type Groups,
  includesGroup,
  keyIdIfAny,
  keyIdsOf,
  prefixLengthsOf,
  Subject,
} from '../../schema/subjects';
import { hasRestrictedMarks } from '../replaced-fields';
import { type Collection, CollectionSnapshot, membersOf } from './collection';
import { hintedObjectsIn } from './nested-class';
import { type Collector, PropertyReader } from './property-reader';
import { encryptSparingRestricted, markReplacedSites } from './replaced-sites';
import { requireStable, requireTransparent } from './wrappers';
import { Site, writeBackPaced } from './write-back';

export interface WalkOptions {
  /** `replace` needs no subjects. `decrypt` prefers a storage field to its clear property. */
  readonly purpose: 'encrypt' | 'decrypt' | 'replace';
  readonly groups: Groups;
  /** Also looks for decorated objects inside undecorated properties. */
  readonly search?: boolean;
}

interface Visit {
  readonly object: object;
  readonly plan: ClassPlan | undefined;
  /** The class that a plain object was said to have. It need not be decorated. */
  readonly type: Class | undefined;
  readonly subjects: Subject | undefined;
  readonly depth: number;
  /** Set when the object was already visited under other subjects. */
  readonly first?: Visit;
  fingerprints?: Set<string>;
}

interface TargetList {
  readonly members: readonly object[];
  readonly type: Class | undefined;
  readonly subjects: Subject | undefined;
  added: number;
}

/** Collects the personal values of an object graph with their key ids. It changes nothing. */
export class Walk implements Collector {
  readonly values: PersonalValue[] = [];
  readonly sites: Site[] = [];
  private readonly lists: TargetList[] = [];
  private listsDone = 0;
  private readonly queue: Visit[] = [];
  private visitsDone = 0;
  private readonly visited = new Map<object, Visit>();
  private claimed?: Set<Collection> = undefined;
  private isRevisit = false;
  /** The object whose property is being added. */
  private holder?: Properties = undefined;

  constructor(
    readonly schema: Schema,
    private readonly options: WalkOptions,
  ) {}

  get isEncrypting(): boolean {
    return this.options.purpose === 'encrypt';
  }

  /** Each object that was entered, with what is known of its class. */
  get objects(): Pick<Visit, 'object' | 'plan' | 'type'>[] {
    return [...this.visited.values()];
  }

  /** Adds what a caller passed: an object, or any nesting of arrays and sets of them. */
  addTarget(target: unknown, type: Class | undefined, subjects: Subject | undefined): void {
    if (!isObject(target)) return;
    if (type && !this.schema.planOf(type) && !this.options.search) {
      throw invalidOption(
        `The option type names ${type.name}, which has no decorators. Name the decorated class.`,
      );
    }
    if (isList(target)) this.lists.push({ members: membersOf(target), type, subjects, added: 0 });
    else this.addRoot(target, type, subjects);
  }

  /** Visits all that was added. It returns a promise only if that takes long enough to need a pause. */
  finish(pacer = new Pacer()): Promise<void> | undefined {
    while (this.step()) if (pacer.isDue()) return pacer.pause().then(() => this.finish(pacer));
    return undefined;
  }

  /** Takes the walk to its end: it collects, has the codec convert all values together, and writes back all or nothing. */
  async convertWith(codec: FieldCodec): Promise<void> {
    const walking = this.finish();
    if (walking) await walking;
    const { purpose } = this.options;
    if (purpose === 'encrypt' && hasRestrictedMarks()) await encryptSparingRestricted(this, codec);
    else if (this.values.length > 0) await codec[purpose](this.values);
    const writing = writeBackPaced(this.sites);
    if (writing) await writing;
    if (purpose === 'decrypt') markReplacedSites(this);
  }

  /** Visits all that was added with no pause, for callers that cannot wait. */
  finishNow(): this {
    while (this.step());
    return this;
  }

  /** Adds one property. `records` calls this directly, since a row is no object of the class. */
  addProperty(
    holder: Properties,
    key: string,
    plan: PropertyPlan,
    subjects: Subject | undefined,
    depth = 0,
  ): void {
    const { values: rule, label } = plan;
    const value = holder[key];
    this.holder = holder;
    if (typeof rule === 'object' && rule.storage) return this.addSerialized(holder, key, rule, subjects);
    if (value == null) return;
    if (typeof value === 'string' && typeof rule === 'object' && !plan.scope) {
      if (this.isSelected(rule))
        this.addSite(new Site(holder, key, this.addValue(rule, subjects, value, false), label));
    } else if (this.isFollowed(plan)) {
      if (this.isEncrypting && plan.values === 'deep') requireStable(value, holder[key], plan);
      const content = new PropertyReader(this, plan, holder).read(value, subjects, depth);
      if (content instanceof PersonalValue || content instanceof CollectionSnapshot)
        this.addSite(new Site(holder, key, content, label));
    }
  }

  isSelected({ layers }: ValueRule): boolean {
    const { groups } = this.options;
    if (groups === undefined) return true;
    for (const { group } of layers) if (groups.has(group)) return true;
    return false;
  }

  addValue(
    rule: ValueRule,
    subjects: Subject | undefined,
    value: unknown,
    isBinary: boolean,
    isStored = false,
  ): PersonalValue {
    const { purpose, groups } = this.options;
    const keyIds = purpose === 'replace' ? [] : keyIdsOf(rule, subjects, groups);
    const personal = new PersonalValue(rule, keyIds, value, isBinary, isStored);
    if (purpose === 'encrypt') personal.prefixLengths = prefixLengthsOf(rule, subjects);
    if (purpose !== 'replace') personal.formerKeyIds = formerKeyIdsOf(rule, subjects);
    if (rule.isRetained) personal.dates = this.holder;
    if (!this.isRevisit) this.values.push(personal);
    return personal;
  }

  addObject(
    object: object,
    plan: ClassPlan | undefined,
    above: Subject | undefined,
    depth: number,
    type?: Class,
  ): void {
    if (!plan && !isSearchable(object)) return;
    let subjects = above;
    for (const rule of plan?.subjects ?? []) {
      subjects = new Subject(
        this.schema,
        rule,
        (object as Properties)[exposedKeyIn(object, rule) ?? rule.property],
        subjects,
      );
    }
    let first = this.visited.get(object);
    // A search may have passed through a plain object before a decorator named its class.
    if (plan && !first?.plan) first = undefined;
    if (!plan && first?.plan) return;
    if (first) {
      if (first.subjects === subjects || this.options.purpose === 'replace') return;
      first.fingerprints ??= new Set([fingerprintOf(first.subjects)]);
      const known = first.fingerprints.size;
      if (first.fingerprints.add(fingerprintOf(subjects)).size === known) return;
    }
    const visit = { object, plan, type, subjects, depth, first };
    if (!first) this.visited.set(object, visit);
    this.queue.push(visit);
  }

  addWrapper(wrapper: object, label: string | undefined, subjects: Subject | undefined, depth: number): void {
    if (this.isEncrypting) requireTransparent(this.schema, wrapper, label);
    this.addObject(wrapper, undefined, subjects, depth);
  }

  claim(collection: Collection): boolean {
    this.claimed ??= new Set();
    return !this.claimed.has(collection) && Boolean(this.claimed.add(collection));
  }

  /** Adds one member of a list, or else visits one object. False when nothing is left. */
  private step(): boolean {
    if (this.listsDone < this.lists.length) {
      const list = this.lists[this.listsDone];
      if (list.added === list.members.length) this.listsDone++;
      else this.addRoot(list.members[list.added++], list.type, list.subjects);
    } else if (this.visitsDone < this.queue.length) this.visit(this.queue[this.visitsDone++]);
    else return false;
    return true;
  }

  private isFollowed(plan: PropertyPlan): boolean {
    return plan.values === 'deep' || plan.keys === 'deep' || plan.rules.some((rule) => this.isSelected(rule));
  }

  private addSite(site: Site): void {
    if (!this.isRevisit) this.sites.push(site);
  }

  private addRoot(object: object, type: Class | undefined, subjects: Subject | undefined): void {
    const plan = this.schema.planOfInstance(object) ?? this.schema.planOf(type);
    if (!plan && !this.options.search) return;
    if (!plan && this.isEncrypting) requireTransparent(this.schema, object, undefined);
    this.addObject(object, plan, subjects, 0, type);
  }

  private visit(visit: Visit): void {
    const { plan, subjects, depth, first } = visit;
    const holder = visit.object as Properties;
    this.isRevisit = first !== undefined;
    for (const property of plan?.properties ?? []) {
      if (first) this.requireSameKeys(property, first.subjects, subjects);
      const exposedKey = exposedKeyIn(holder, property);
      if (exposedKey !== undefined) this.addProperty(holder, exposedKey, property, subjects, depth);
      this.addProperty(holder, property.property, property, subjects, depth);
    }
    if (this.options.search || !plan) this.search(visit);
    this.isRevisit = false;
  }

  private search({ object, plan, type, subjects, depth }: Visit): void {
    for (const [child, hinted] of type ? hintedObjectsIn(object as Properties, type, plan) : []) {
      this.addObject(child, this.schema.planOf(hinted), subjects, depth, hinted);
    }
    const handled = plan?.properties.map(({ property }) => (object as Properties)[property]);
    for (const child of childrenOf(object)) {
      if (!isObject(child) || handled?.includes(child)) continue;
      const childPlan = this.schema.planOfInstance(child);
      if (childPlan) this.addObject(child, childPlan, subjects, depth);
      else this.addWrapper(child, undefined, subjects, depth);
    }
  }

  private addSerialized(
    holder: Properties,
    key: string,
    rule: ValueRule,
    subjects: Subject | undefined,
  ): void {
    const storage = rule.storage as NonNullable<ValueRule['storage']>;
    const clear = holder[key];
    const storageKey = exposedKeyIn(holder, storage) ?? storage.property;
    const stored = reviveBuffer(holder[storageKey]);
    // A storage field that starts out as '' or an empty buffer holds nothing.
    const hasStored = stored != null && (stored as { length?: number }).length !== 0;
    const isStored = hasStored && (clear == null || this.options.purpose === 'decrypt');
    if ((clear == null && !isStored) || !this.isSelected(rule)) return;
    if (isStored && this.sites.at(-1)?.holder === holder && this.sites.at(-1)?.storageKey === storageKey)
      return;
    const isBinary = isUint8Array(stored) || (storage.form === 'bytes' && !isStored);
    const content = this.addValue(rule, subjects, isStored ? stored : clear, isBinary, isStored);
    this.addSite(new Site(holder, key, content, rule.label, storageKey));
  }

  /** One object can hold one ciphertext, so every way to it must lead to the same key. */
  private requireSameKeys(
    property: PropertyPlan,
    first: Subject | undefined,
    again: Subject | undefined,
  ): void {
    const groups = property.rules.flatMap(({ layers }) => layers.map(({ group }) => group));
    const differs = (group: string): boolean =>
      includesGroup(this.options.groups, group) &&
      !property.keySubjects.some((rule) => rule.group === group) &&
      keyIdIfAny(first, group) !== keyIdIfAny(again, group);
    if (!groups.some(differs)) return;
    throw new DataException(
      ErrorCode.SharedBetweenSubjects,
      `${property.label} is in one object that two different subjects share. Give each subject its own copy, ` +
        `or give the class a @DataSubjectId.`,
    );
  }
}

/** A plain object may carry a property under the name that `@Expose` gives it. */
function exposedKeyIn(object: object, { exposedName }: { exposedName?: string }): string | undefined {
  return exposedName !== undefined && isPlainObject(object) && exposedName in object
    ? exposedName
    : undefined;
}
