import { type CallHandler, type ExecutionContext, StreamableFile } from '@nestjs/common';
import { Readable } from 'node:stream';
import { isPromise } from 'node:util/types';
import type { Observable } from 'rxjs';
import type { Envelope } from '../../core/spi';
import { type Class, isObject } from '../../support/values';
import { classOfResolverResult } from '../graphql/object-types';
import { ENVELOPES, serverSentEvent, socketEvent, withVisibleData } from '../messages/envelopes';
import { mapAsyncIterable, mapInOrder } from '../messages/streams';
import type { Protector, Situation } from './protector';

export type Convert = (response: unknown) => Promise<unknown>;

/** An interceptor that answers at once. */
export interface Stage {
  intercept(context: ExecutionContext, next: CallHandler): Observable<unknown>;
}

/** An interceptor that converts each value of a response: the one, or all those of a stream. Files pass. */
export function stageOf(
  { encrypter, schema }: Protector,
  convertIn: (context: ExecutionContext) => Convert,
): Stage {
  return {
    intercept(context, next): Observable<unknown> {
      const convert = convertIn(context);
      const convertAny = async (response: unknown): Promise<unknown> => {
        // A transport waits for a promise that an observable emits.
        if (isPromise(response)) return convertAny(await response);
        if (!isObject(response)) return typeof response === 'string' ? convert(response) : response;
        if (response instanceof StreamableFile || ArrayBuffer.isView(response)) return response;
        if (Symbol.asyncIterator in response && !encrypter.willProcess(response, { search: true }))
          return mapStream(response as AsyncIterable<unknown>, convertAny);
        const isEvent = sendsEvents(context) && !schema.planOfInstance(response);
        return convert(isEvent ? withVisibleData(response) : response);
      };
      return next.handle().pipe(mapInOrder(convertAny));
    },
  };
}

/** What the handler and its transport say about a response. */
export function situationOf({ options, schema }: Protector, context: ExecutionContext): Situation {
  const declared = (): Class | undefined =>
    schema.planOf(returnTypeOf(context))?.type ?? classOfResolverResult(context);
  return {
    what: `The response of ${context.getClass().name}.${context.getHandler().name}`,
    type: options.type ?? declared(),
    envelopes: envelopesOf(context),
  };
}

/** Whether the interceptor was put on this very handler. */
export function isOnHandler(interceptor: object, handler: object): boolean {
  const onHandler = (Reflect.getMetadata('__interceptors__', handler) ?? []) as unknown[];
  return onHandler.includes(interceptor) || onHandler.includes(interceptor.constructor);
}

/** The handler's declared return type. A promise hides it. */
function returnTypeOf(context: ExecutionContext): Class | undefined {
  const prototype = context.getClass()?.prototype as object | undefined;
  return (
    prototype && (Reflect.getMetadata('design:returntype', prototype, context.getHandler().name) as Class)
  );
}

function envelopesOf(context: ExecutionContext): readonly Envelope[] | undefined {
  if (sendsEvents(context)) return [serverSentEvent];
  const transport = context.getType?.();
  if (transport === 'ws') return [socketEvent];
  return transport === 'rpc' ? ENVELOPES : undefined;
}

function sendsEvents(context: ExecutionContext): boolean {
  return Reflect.hasMetadata('__sse__', context.getHandler());
}

/** Nest 12 sends each object of an async iterable as a line of JSON, and a GraphQL subscription is one too. */
function mapStream(stream: AsyncIterable<unknown>, convert: Convert): unknown {
  if (stream instanceof Readable) return stream.readableObjectMode ? stream.map(convert) : stream;
  return mapAsyncIterable(stream, convert);
}
