// Nest's two serializers drop the classes that say what is personal, so the interceptors work together with them.

import * as nest from '@nestjs/common';
import { ClassSerializerInterceptor, type ExecutionContext, type NestInterceptor } from '@nestjs/common';
import { lastValueFrom, of } from 'rxjs';
import { reshaping, type Schema } from '../../core/spi';
import type { Class } from '../../support/values';
import type { Convert } from './response-shapes';

export interface SerializerOptions {
  readonly type?: Class;
}

interface ClassSerializer {
  readonly defaultOptions?: SerializerOptions;
  getContextOptions(context: ExecutionContext): SerializerOptions | undefined;
}

interface SerializingSteps {
  readonly schema: Schema;
  readonly what: string;
  readonly type: Class | undefined;
  readonly serialize: Convert;
  readonly conceal: Convert;
  /** For instances that the schema has made itself. It leaves plain objects alone. */
  readonly concealInstances: Convert;
}

export function isSerializer(interceptor: NestInterceptor): boolean {
  return interceptor instanceof ClassSerializerInterceptor || isSchemaSerializer(interceptor);
}

/** Nest 11 has none. */
export function isSchemaSerializer(interceptor: NestInterceptor): boolean {
  const type = Reflect.get(nest, 'StandardSchemaSerializerInterceptor') as Class | undefined;
  return type !== undefined && interceptor instanceof type;
}

/** What `@SerializeOptions` and the defaults tell the class serializer of this chain, if it has one. */
export function classSerializerOptionsIn(
  chain: readonly NestInterceptor[],
  context: ExecutionContext,
): SerializerOptions {
  const serializer = chain.findLast((interceptor) => interceptor instanceof ClassSerializerInterceptor) as
    ClassSerializer | undefined;
  return { ...serializer?.defaultOptions, ...serializer?.getContextOptions(context) };
}

/** One run of an interceptor that maps a value to a value. */
export function asConversion(interceptor: NestInterceptor, context: ExecutionContext): Convert {
  return async (value) =>
    lastValueFrom<unknown>(await interceptor.intercept(context, { handle: () => of(value) }));
}

/**
 * Serializes a response by a Standard Schema, and conceals it. The schema should check and change clear values, so it
 * goes first. But what it computes from them is no decorated field, and would stay clear. So a schema that computes
 * anything gets the concealed response instead, if it can take that.
 */
export async function serializeAndConceal(response: unknown, steps: SerializingSteps): Promise<unknown> {
  const { schema, serialize, conceal, concealInstances, what, type } = steps;
  const reshaped = await serialize(response).then(
    (output) => new reshaping.Reshaped(schema, response, type, output),
    () => undefined,
  );
  if (!reshaped || reshaped.mayHoldPersonalDataElsewhere) {
    const concealed = await conceal(response);
    try {
      const output = await serialize(concealed);
      reshaping.requireCiphertextsIntact(concealed, output, what);
      return await concealInstances(output);
    } catch (error) {
      if (!reshaped) throw error;
      reshaped.requireNothingMoved(what);
    }
  }
  return reshaped.withoutClasses(await conceal(reshaped.withClasses));
}
