import { type Properties } from '../../../support/values';
import type { ClassPlan } from '../../schema/plan';

/** The keys of an object's personal fields, with those of the properties that their getters keep them in. */
export function hiddenKeysOf(object: object, plans: readonly ClassPlan[]): Set<PropertyKey> {
  const keys = new Set<PropertyKey>();
  for (const { properties, subjects } of plans) {
    for (const { property, exposedName, rules } of properties) {
      if (rules.length === 0) continue;
      keys.add(property).add(exposedName ?? property);
      for (const key of keysReadBy(object, property))
        if (!subjects.some((subject) => subject.property === key)) keys.add(key);
    }
  }
  return keys;
}

/** The own properties that reading an accessor touches. */
export function keysReadBy(object: object, property: string): PropertyKey[] {
  const keys: PropertyKey[] = [];
  const watched: object = new Proxy(object, {
    get(target, key): unknown {
      if (Object.hasOwn(target, key)) keys.push(key);
      return Reflect.get(target, key, watched);
    },
  });
  try {
    void (watched as Properties)[property];
  } catch {
    // The getter went on to a #private field, which a copy does not have.
  }
  return keys;
}
