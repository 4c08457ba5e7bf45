import { type Class, classOf } from '../../support/values';
import { invalidOption } from '../options';
import { compile } from './compile';
import { type Declaration, declarationCount, declaredClasses } from './declarations';
import { effectiveDeclarationsOf, isDecorated } from './inheritance';
import { misplaced } from './placement';
import type { ClassPlan, SubjectRule } from './plan';

/**
 * One application's knowledge of the decorated classes, and the entry to this folder. Decorators only record, in
 * `declarations.ts`. A Schema checks and compiles that into a plan for each class, which all other folders work from.
 * It knows every class that is loaded, since nothing says which application a DTO or an event belongs to.
 */
export class Schema {
  private plans = new WeakMap<Class, ClassPlan | null>();
  private derived = new WeakMap<object, unknown>();
  private declarationsSeen = declarationCount();

  /** The classes that carry one of our decorators themselves. */
  get classes(): Class[] {
    return declaredClasses();
  }

  /** The class's plan, compiled on first use, or `undefined` if it has none of our decorators. */
  planOf(type: Class | undefined): ClassPlan | undefined {
    if (typeof type !== 'function') return undefined;
    if (this.declarationsSeen !== declarationCount()) this.forget();
    let plan = this.plans.get(type);
    if (plan === undefined) this.plans.set(type, (plan = isDecorated(type) ? compile(type) : null));
    return plan ?? undefined;
  }

  planOfInstance(value: object): ClassPlan | undefined {
    return this.planOf(classOf(value));
  }

  /** Keeps what `derive` gives under the key, until another decorator runs. */
  remember<T>(key: object, derive: () => T): T {
    if (this.declarationsSeen !== declarationCount()) this.forget();
    let value = this.derived.get(key) as T | undefined;
    if (value === undefined) this.derived.set(key, (value = derive()));
    return value;
  }

  /** The declarations of all classes. They are not checked, so one faulty class does not hide the others. */
  get declarations(): Declaration[] {
    return this.classes.flatMap(effectiveDeclarationsOf);
  }

  /** Throws for the first misplaced decorator in any class. */
  check(): void {
    for (const type of this.classes) this.planOf(type);
  }

  /** For an integration's option: a misspelt group would select nothing, and all data would go out clear. */
  requireGroups(groups: Iterable<string> | undefined): void {
    if (groups === undefined) return;
    const declared = new Set(this.declarations.map(({ group = '' }) => group));
    const names = [...groups];
    const unknown = names.find((name) => name !== '' && !declared.has(name));
    if (names.length > 0 && unknown === undefined) return;
    throw invalidOption(
      `The option groups ${unknown === undefined ? 'is empty' : `names "${unknown}", which no loaded class has`}. ` +
        `The default group is ''. Leave the option out to process all.`,
    );
  }

  /** A reference that drops its target's prefix would use the key of a stranger with the same id. */
  requirePrefixOf(
    target: readonly SubjectRule[],
    { prefix, label }: Pick<SubjectRule, 'prefix' | 'label'>,
  ): void {
    if (prefix !== '' || target.length === 0 || target.some((rule) => rule.prefix === '')) return;
    throw misplaced(
      label,
      `it refers to ${target[0].label}, which has a prefix. Give it prefix: '${target[0].prefix}' too.`,
    );
  }

  private forget(): void {
    this.plans = new WeakMap();
    this.derived = new WeakMap();
    this.declarationsSeen = declarationCount();
  }
}
