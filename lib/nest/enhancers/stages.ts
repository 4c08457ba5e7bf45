// The steps that stand in Nest's chain for the interceptors of this library. `interceptor-order.ts` places them.

import type { ExecutionContext, NestInterceptor } from '@nestjs/common';
import { ConfigurationException, ErrorCode } from '../../core';
import { reshaping } from '../../core/spi';
import { isObject } from '../../support/values';
import { convertResponses, isGrpcCall } from '../messages/grpc-call';
import { withHeadersAsText } from '../messages/kafka';
import { reportedToGrpc } from './gdpr-exception.filter';
import { type Protector, protectorOf, protectWithAll, type Situation } from './protector';
import { type Convert, isOnHandler, situationOf, type Stage, stageOf } from './response-shapes';
import { asConversion, classSerializerOptionsIn, isSerializer, serializeAndConceal } from './serializers';

type Chain = readonly NestInterceptor[];

/** What the stages of one call know of each other. */
export class Call {
  /** The latest value that left the stages next to the handler. */
  latest: unknown;
}

export function isUsers(interceptor: NestInterceptor): boolean {
  return !protectorOf(interceptor) && !isSerializer(interceptor);
}

/**
 * Runs `ours` on what the handler gives, while that has its classes. A schema serializer runs among them, since it
 * must see clear values.
 */
export function nextToHandler(ours: Chain, chain: Chain, schemaSerializer?: NestInterceptor): Stage {
  const protectors = ours.map((interceptor) => protectorOf(interceptor) as Protector);
  const firstDecrypting = protectors.findIndex(({ conceals }) => !conceals);
  const outer = schemaSerializer ? ours.slice(0, firstDecrypting < 0 ? undefined : firstDecrypting) : [];
  return stageOf(protectors[0], (context) => {
    const steps = ours.slice(outer.length).map((interceptor) => conversionOf(interceptor, chain, context));
    if (schemaSerializer) steps.unshift(serializing(schemaSerializer, outer, chain, context));
    const convert = inSequence(steps);
    if (isGrpcCall(context.getArgs?.()[0])) convertResponses(context.getArgs(), convert, reportedToGrpc);
    return isFromKafka(context)
      ? async (reply): Promise<unknown> => withHeadersAsText(await convert(reply))
      : convert;
  });
}

/** Notes what the user's interceptors get. */
export function noting(protector: Protector, call: Call): Stage {
  return stageOf(protector, () => (response) => Promise.resolve((call.latest = response)));
}

/** At the place where it is listed, for instances that an interceptor further in has made or added. */
export function concealingAgain(protector: Protector): Stage {
  return stageOf(protector, (context) => {
    const situation: Situation = { ...situationOf(protector, context), type: undefined, refuses: 'nothing' };
    return (response) => protector.protect(response, situation);
  });
}

/** Only at the place where it is listed. It throws if the interceptors further in have dropped the classes. */
export function concealingAsListed(protector: Protector, call: Call): Stage {
  const holdsInstances = (value: unknown): boolean =>
    protector.encrypter.willProcess(value, { search: true });
  return stageOf(protector, (context) => (response) => {
    const situation = situationOf(protector, context);
    if (!situation.type && holdsInstances(call.latest) && !holdsInstances(response)) {
      throw new ConfigurationException(
        ErrorCode.UnknownClass,
        `${situation.what} lost its classes in an interceptor that is listed after ${protector.name}. Name the class in the option type, or leave out the option position.`,
      );
    }
    return protector.protect(response, { ...situation, refuses: 'one field' });
  });
}

/** At the place where it is listed. If `isConcealedLater`, the result must have classes for that. */
export function decryptingAsListed(
  protector: Protector,
  call: Call,
  chain: Chain,
  isConcealedLater: boolean,
): Stage {
  const { codec, options } = protector;
  const fix = `An interceptor that is listed after ${protector.name}, such as a cache, gave it. Name its class in the option type.`;
  return stageOf(protector, (context) => async (response) => {
    const situation = situationOf(protector, context);
    const type = situation.type ?? classSerializerOptionsIn(chain, context).type;
    const { latest } = call;
    if (reshaping.hasTextMadeFromCiphertext(latest, response)) {
      throw new ConfigurationException(
        ErrorCode.SerializerDefeatsProtection,
        `${situation.what} has a text that an interceptor made from a field before ${protector.name} decrypted it. Give ${protector.name} the option position: 'handler'.`,
      );
    }
    const loose = reshaping.looseCiphertextsIn(response);
    if (loose.length === 0) return protector.protect(response, { ...situation, type });
    if (!isConcealedLater) {
      // An interceptor has dropped the classes, but the handler's own result still says what each ciphertext is.
      const clearValues = reshaping.clearValuesOf(
        latest,
        await protector.protect(latest, { ...situation, type }),
      );
      if (loose.every((ciphertext) => clearValues.has(ciphertext)))
        return protector.protect(reshaping.withClearValues(response, clearValues), { what: situation.what });
    }
    const decrypted = await codec.decrypt(response, { groups: options.groups, type }, fix);
    return isConcealedLater ? codec.withClass(decrypted, type) : decrypted;
  });
}

function conversionOf(interceptor: NestInterceptor, chain: Chain, context: ExecutionContext): Convert {
  const protector = protectorOf(interceptor) as Protector;
  const situation = situationOf(protector, context);
  const serializerOptions = classSerializerOptionsIn(chain, context);
  const { type } = serializerOptions;
  if (!type) {
    const refuses = refusalOf(interceptor, chain, context.getHandler());
    return (response) => protector.protect(response, { ...situation, refuses });
  }
  // With `@SerializeOptions({ type })`, Nest would make instances and undo them in one step.
  return async (response) => {
    const result = await protector.protect(response, { ...situation, refuses: 'nothing' });
    if (result !== response && !protector.conceals) return result;
    const instances = protector.codec.asInstances(result, type, serializerOptions);
    return protector.protect(instances, { what: situation.what, refuses: 'nothing' });
  };
}

function refusalOf(interceptor: NestInterceptor, chain: Chain, handler: object): Situation['refuses'] {
  // An interceptor of the user's may still make DTOs of plain objects.
  const mayBeConverted = chain.some(
    (other, at) => isUsers(other) && (at > chain.indexOf(interceptor) || isOnHandler(other, handler)),
  );
  if (mayBeConverted) return 'nothing';
  return isOnHandler(interceptor, handler) ? 'one field' : 'whole shape';
}

function serializing(
  serializer: NestInterceptor,
  ours: Chain,
  chain: Chain,
  context: ExecutionContext,
): Convert {
  const protectors = ours.map((interceptor) => protectorOf(interceptor) as Protector);
  const { what, type } = situationOf(protectors[0], context);
  return (response) =>
    serializeAndConceal(response, {
      schema: protectors[0].schema,
      what,
      type,
      serialize: asConversion(serializer, context),
      conceal: inSequence(ours.map((interceptor) => conversionOf(interceptor, chain, context))),
      concealInstances: (output) => protectWithAll(protectors, output, () => ({ what, refuses: 'nothing' })),
    });
}

function inSequence(steps: readonly Convert[]): Convert {
  return async (response) => {
    let result = response;
    for (const step of steps.toReversed()) result = await step(result);
    return result;
  };
}

function isFromKafka(context: ExecutionContext): boolean {
  const transportContext: unknown = context.getType?.() === 'rpc' && context.getArgs()[1];
  return isObject(transportContext) && 'getProducer' in transportContext;
}
