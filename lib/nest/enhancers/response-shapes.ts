import { ClassSerializerInterceptor, type ExecutionContext, type NestInterceptor } from '@nestjs/common';
import { Readable } from 'node:stream';
import type { MessageCodec } from '../../core/spi';
import { type Class, isObject } from '../../support/values';

interface SerializerOptions {
  readonly type?: Class;
}

interface Serializer {
  readonly defaultOptions?: SerializerOptions;
  getContextOptions(context: ExecutionContext): SerializerOptions | undefined;
}

/** The handler's declared return type. A promise hides it. */
export function returnTypeOf(context: ExecutionContext): Class | undefined {
  const prototype = context.getClass()?.prototype as object | undefined;
  return (
    prototype && (Reflect.getMetadata('design:returntype', prototype, context.getHandler().name) as Class)
  );
}

/** With `@SerializeOptions({ type })`, the conversion that Nest would make and undo in one step. */
export function conversionIn(
  codec: MessageCodec,
  chain: readonly NestInterceptor[],
  context: ExecutionContext,
): ((response: unknown) => unknown) | undefined {
  const serializer = chain.findLast((interceptor) => interceptor instanceof ClassSerializerInterceptor) as
    Serializer | undefined;
  const options = { ...serializer?.defaultOptions, ...serializer?.getContextOptions(context) };
  const { type } = options;
  return type && ((response): unknown => codec.asInstances(response, type, options));
}

/** Nest 12 sends each object of an async iterable as a line of JSON. Gives `undefined` for any other response. */
export function mapStream(response: unknown, convert: (item: unknown) => Promise<unknown>): unknown {
  if (!isObject(response) || !(Symbol.asyncIterator in response)) return undefined;
  if (response instanceof Readable) return response.readableObjectMode ? response.map(convert) : undefined;
  return (async function* (): AsyncGenerator<unknown> {
    for await (const item of response as AsyncIterable<unknown>) yield await convert(item);
  })();
}

/** Whether the interceptor was put on this very handler. */
export function isOnRoute(interceptor: object, context: ExecutionContext): boolean {
  const onRoute = (Reflect.getMetadata('__interceptors__', context.getHandler()) ?? []) as unknown[];
  return onRoute.includes(interceptor) || onRoute.includes(interceptor.constructor);
}
