import type { NestInterceptor, PipeTransform } from '@nestjs/common';
import { InterceptorsConsumer } from '@nestjs/core/interceptors/interceptors-consumer.js';
import { PipesConsumer } from '@nestjs/core/pipes/pipes-consumer.js';
import { PipesContextCreator } from '@nestjs/core/pipes/pipes-context-creator.js';
import { lastValueFrom, type Observable } from 'rxjs';
import { ConfigurationException, ErrorCode } from '../../core';

// Nest runs global enhancers around those of a route, and has no option for another order. Ours need one: a
// response must be protected while it still has its classes, and input decrypted before it is validated.

type Method = (this: unknown, ...args: unknown[]) => unknown;

/** The changes that have been made, since each enhancer asks for them when it is created. */
const made = new WeakSet<object>();
/** What a list that `trySeam` passes to Nest is to be changed into. */
const trials = new WeakMap<object, unknown[]>();

/** Throws unless Nest runs the lists that it is given here, from first to last. */
export async function trySeam(): Promise<void> {
  const ran: string[] = [];
  const enhancers = ['first', 'second'].map((name): NestInterceptor & PipeTransform => ({
    intercept: (_context, next) => (ran.push(name), next.handle()),
    transform: () => ran.push(name),
  }));
  const given = [enhancers[1]];
  trials.set(given, enhancers);
  const handler = (): Promise<number> => Promise.resolve(ran.push('handler'));
  await new PipesConsumer().apply(undefined, { type: 'custom' }, given);
  await lastValueFrom(
    (await new InterceptorsConsumer().intercept(given, [], {}, handler, handler)) as Observable<unknown>,
  );
  if (ran.join() !== 'first,second,first,second,handler')
    throw unsupportedNest('order of pipes and interceptors');
}

/** Lets `arrange` change the interceptors of each call. */
export function arrangeInterceptors(
  arrange: (interceptors: NestInterceptor[], args: unknown[]) => NestInterceptor[],
): void {
  replace(
    InterceptorsConsumer,
    'intercept',
    arrange,
    (original) =>
      function (interceptors, args, ...rest): unknown {
        return original.call(
          this,
          interceptors &&
            (trials.get(interceptors) ?? arrange(interceptors as NestInterceptor[], args as unknown[])),
          args,
          ...rest,
        );
      },
  );
}

/** Lets `arrange` change the pipes of each parameter. */
export function arrangePipes(
  arrange: (pipes: PipeTransform[], parameter: { type: unknown }) => PipeTransform[],
): void {
  replace(
    PipesConsumer,
    'apply',
    arrange,
    (original) =>
      function (value, metadata, pipes): unknown {
        return original.call(
          this,
          value,
          metadata,
          trials.get(pipes as object) ?? arrange(pipes as PipeTransform[], metadata as { type: unknown }),
        );
      },
  );
}

/** Leaves out each global pipe that `applies` refuses for a handler. */
export function filterGlobalPipes(applies: (pipe: PipeTransform, handler: object) => boolean): void {
  replace(
    PipesContextCreator,
    'create',
    applies,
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

/** Gives each handler the pipes that `pipesFor` has for it, besides its own. `application` stands for the one it is in. */
export function addPipes(pipesFor: (handler: object, application: object) => PipeTransform[]): void {
  replace(
    PipesContextCreator,
    'create',
    pipesFor,
    (original) =>
      function (instance, handler, ...rest): unknown {
        const pipes = original.call(this, instance, handler, ...rest) as PipeTransform[];
        return [...pipes, ...pipesFor(handler as object, (this as { container: object }).container)];
      },
  );
}

/** Puts `wrap(original)` in the place of a method, once for each `change`. */
export function replace(
  { name, prototype }: { name: string; prototype: object },
  method: string,
  change: object,
  wrap: (original: Method) => Method,
): void {
  if (made.has(change)) return;
  const original: unknown = Reflect.get(prototype, method);
  if (typeof original !== 'function') throw unsupportedNest(`${name}.${method}`);
  made.add(change);
  Reflect.set(prototype, method, wrap(original as Method));
}

export function unsupportedNest(part: string): ConfigurationException {
  return new ConfigurationException(
    ErrorCode.UnsupportedFramework,
    `Nest's ${part} is not as expected, so requests cannot be protected. Use Nest 11 or 12.`,
  );
}
