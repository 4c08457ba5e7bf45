import type { ModulesContainer } from '@nestjs/core';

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
