import { Logger, type NestInterceptor } from '@nestjs/common';
import { isGrpcCall } from '../messages/grpc-call';
import { replyMarkersFor } from '../sockets/pushes';
import { type Protector, protectorOf } from './protector';
import { isSchemaSerializer, isSerializer } from './serializers';
import {
  Call,
  concealingAgain,
  concealingAsListed,
  decryptingAsListed,
  isUsers,
  nextToHandler,
  noting,
} from './stages';

type Chain = readonly NestInterceptor[];

/** The user's interceptors that each of ours has been said to pass. */
const explained = new WeakMap<Protector, Set<unknown>>();

/** The chain that Nest runs for one call, from the outside in. Interceptors of the user's keep their order. */
export function inRunningOrder(chain: NestInterceptor[], [firstArgument]: unknown[]): NestInterceptor[] {
  const protectors = chain.flatMap((interceptor) => protectorOf(interceptor) ?? []);
  const replyMarkers = replyMarkersFor(firstArgument, protectors);
  if (protectors.length === 0) return replyMarkers.length > 0 ? [...replyMarkers, ...chain] : chain;
  // What a handler writes to a raw gRPC call passes no interceptor, so there is no other place for it.
  const moved = chain.filter(
    (interceptor, at) =>
      protectorOf(interceptor) && (isGrpcCall(firstArgument) || runsNextToHandler(chain, at)),
  );
  for (const interceptor of moved) explainMove(interceptor, chain);
  const schemaSerializer =
    moved.length > 0 && conceals(moved[0]) ? innermostSchemaSerializerIn(chain) : undefined;
  const call = new Call();

  const inPlace = chain.flatMap((interceptor, at): NestInterceptor | [] => {
    const protector = protectorOf(interceptor);
    if (interceptor === schemaSerializer) return [];
    if (!protector) return interceptor;
    if (!moved.includes(interceptor)) {
      return protector.conceals
        ? concealingAsListed(protector, call)
        : decryptingAsListed(protector, call, chain, chain.slice(0, at).some(conceals));
    }
    return protector.conceals && !chain.slice(at).every(protectorOf) ? concealingAgain(protector) : [];
  });
  return [
    ...replyMarkers,
    ...inPlace,
    ...(moved.length < protectors.length ? [noting(protectors[0], call)] : []),
    ...(moved.length > 0 ? [nextToHandler(moved, chain, schemaSerializer)] : []),
  ];
}

/**
 * Encryption and redaction must come before anything that may drop the classes, or keep a clear copy. Decryption stays
 * where it is listed, unless something needs its result first: a serializer further in, or one of those two.
 */
function runsNextToHandler(chain: Chain, at: number): boolean {
  const { options, conceals: isConcealing } = protectorOf(chain[at]) as Protector;
  const furtherIn = chain.slice(at + 1);
  const firstOfUsers = furtherIn.findIndex(isUsers);
  if (firstOfUsers < 0) return true;
  if (options.position) return options.position === 'handler';
  if (isConcealing) return true;
  if (furtherIn.slice(firstOfUsers).some(conceals)) return false;
  return furtherIn.slice(firstOfUsers).some(isSerializer) || chain.slice(0, at).some(conceals);
}

function conceals(interceptor: NestInterceptor): boolean {
  return protectorOf(interceptor)?.conceals ?? false;
}

/** It can only run together with ours if nothing else stands between it and the handler. */
function innermostSchemaSerializerIn(chain: Chain): NestInterceptor | undefined {
  const innermost = chain.findLast((interceptor) => !protectorOf(interceptor));
  return innermost && isSchemaSerializer(innermost) ? innermost : undefined;
}

/** Says once that an interceptor does not see what the order of the list suggests. */
function explainMove(interceptor: NestInterceptor, chain: Chain): void {
  const protector = protectorOf(interceptor) as Protector;
  if (protector.options.position) return;
  const passed = explained.get(protector) ?? new Set();
  explained.set(protector, passed);
  for (const { constructor } of chain.slice(chain.indexOf(interceptor)).filter(isUsers)) {
    if (passed.has(constructor)) continue;
    passed.add(constructor);
    const reason = protector.conceals
      ? 'that one might drop the classes which say what is personal, or keep a clear copy'
      : 'a serializer, encryption or redaction needs the clear values there';
    new Logger('GdprModule').warn(
      `${protector.name} sees the response before the interceptor ${constructor.name} that is listed after it, because ${reason}. ` +
        `Give it the option position: 'handler' to accept this, or 'listed' to keep your order.`,
    );
  }
}
