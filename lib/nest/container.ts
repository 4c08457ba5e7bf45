import type { ModulesContainer } from '@nestjs/core';

/** The value of every provider that has been made so far. */
export function instancesIn(modules: ModulesContainer): unknown[] {
  return [...modules.values()].flatMap(({ providers }) =>
    [...providers.values()].map(({ instance }): unknown => instance),
  );
}

/** Nest starts modules from the greatest distance down, and stops them the other way round. */
export function setHookOrder(
  modules: ModulesContainer,
  type: object,
  order: 'outermost' | 'innermost',
): void {
  for (const module of modules.values()) {
    if (module.metatype === type) module.distance = order === 'outermost' ? Infinity : -1;
  }
}
