import type { NestInterceptor } from '@nestjs/common';
import type { ExternalContextCreator } from '@nestjs/core';
import { classOf } from '../../support/values';
import { protectorOf } from './protector';
import { unsupportedNest } from './seam';

interface ContextCreator {
  readonly interceptorsContextCreator?: {
    create(instance: object, handler: object, moduleKey: string): NestInterceptor[];
  };
  getContextModuleKey(type: unknown): string;
}

const NO_HANDLER = (): void => undefined;

/** The interceptors of this library that are global, on the instance's class or on the handler, outermost first. */
export function declaredInterceptors(
  externalContextCreator: ExternalContextCreator,
  instance: object,
  handler: object = NO_HANDLER,
): NestInterceptor[] {
  const creator = externalContextCreator as unknown as ContextCreator;
  if (!creator.interceptorsContextCreator) throw unsupportedNest('way to find interceptors');
  const moduleKey = creator.getContextModuleKey(classOf(instance));
  return creator.interceptorsContextCreator.create(instance, handler, moduleKey).filter(protectorOf);
}
