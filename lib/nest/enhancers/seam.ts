import type { NestInterceptor, PipeTransform } from '@nestjs/common';
import { InterceptorsConsumer } from '@nestjs/core/interceptors/interceptors-consumer.js';
import { PipesConsumer } from '@nestjs/core/pipes/pipes-consumer.js';
import { PipesContextCreator } from '@nestjs/core/pipes/pipes-context-creator.js';
import { ConfigurationException, ErrorCode } from '../../core';

// Nest runs global enhancers around those of a route, and has no option for another order. Ours need one: a
// response must be protected while it still has its classes, and input decrypted before it is validated.

type Method = (this: unknown, ...args: unknown[]) => unknown;

/** Lets `arrange` change the interceptors of each call. */
export function arrangeInterceptors(arrange: (interceptors: NestInterceptor[]) => NestInterceptor[]): void {
  replace(
    InterceptorsConsumer,
    'intercept',
    (original) =>
      function (interceptors, ...rest): unknown {
        return original.call(this, interceptors && arrange(interceptors as NestInterceptor[]), ...rest);
      },
  );
}

/** Lets `arrange` change the pipes of each parameter. */
export function arrangePipes(arrange: (pipes: PipeTransform[]) => PipeTransform[]): void {
  replace(
    PipesConsumer,
    'apply',
    (original) =>
      function (value, metadata, pipes): unknown {
        return original.call(this, value, metadata, arrange(pipes as PipeTransform[]));
      },
  );
}

/** Leaves out each global pipe that `applies` refuses for a handler. */
export function filterGlobalPipes(applies: (pipe: PipeTransform, handler: object) => boolean): void {
  replace(
    PipesContextCreator,
    'create',
    (original) =>
      function (instance, handler, moduleKey, ...scope): unknown {
        const pipes = original.call(this, instance, handler, moduleKey, ...scope) as PipeTransform[];
        const global = (this as { getGlobalMetadata: Method }).getGlobalMetadata(...scope) as PipeTransform[];
        // The global ones come first, and the same instance may stand again on the route.
        return pipes.filter(
          (pipe, at) => at >= global.length || !global.includes(pipe) || applies(pipe, handler as object),
        );
      },
  );
}

function replace(
  { name, prototype }: { name: string; prototype: object },
  method: string,
  wrap: (original: Method) => Method,
): void {
  const original: unknown = Reflect.get(prototype, method);
  if (typeof original !== 'function') {
    throw new ConfigurationException(
      ErrorCode.UnsupportedFramework,
      `Nest's ${name}.${method} is not as expected, so requests cannot be protected. Use Nest 11 or 12.`,
    );
  }
  Reflect.set(prototype, method, wrap(original as Method));
}
