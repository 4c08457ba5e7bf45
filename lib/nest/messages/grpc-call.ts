import { HttpStatus } from '@nestjs/common';
import type { Duplex } from 'node:stream';
import { Subject } from 'rxjs';
import { isObject } from '../../support/values';
import { mapInOrder } from './streams';

type Convert = (message: unknown) => Promise<unknown>;
type Report = (error: unknown) => unknown;
type Callback = (error: unknown, response?: unknown, ...trailers: unknown[]) => void;

const INTERNAL = 13;
const GRPC_CODES = new Map([
  [HttpStatus.BAD_REQUEST, 3], // INVALID_ARGUMENT
  [HttpStatus.PAYLOAD_TOO_LARGE, 8], // RESOURCE_EXHAUSTED
  [HttpStatus.GONE, 9], // FAILED_PRECONDITION
  [HttpStatus.CONFLICT, 9],
  [HttpStatus.LOCKED, 9],
  [HttpStatus.SERVICE_UNAVAILABLE, 14], // UNAVAILABLE
]);

/** The object through which grpc-js gives a handler its call. */
export function isGrpcCall(value: unknown): value is Duplex {
  return isObject(value) && 'sendMetadata' in value && 'getPeer' in value;
}

export function grpcCodeOf(status: HttpStatus): number {
  return GRPC_CODES.get(status) ?? INTERNAL;
}

/** Converts what a `@GrpcStreamCall` handler reads. A failure ends the call with the status that `report` gives. */
export function convertRequests(call: Duplex, convert: Convert, report: Report): void {
  const push = call.push.bind(call);
  const requests = new Subject<unknown>();
  requests.pipe(mapInOrder(convert)).subscribe({
    next: push,
    error: (error) => endWith(call, report(error)),
    complete: () => push(null),
  });
  call.push = (request: unknown): boolean => {
    if (request === null) requests.complete();
    else requests.next(request);
    return true;
  };
}

/** Converts what a `@GrpcStreamCall` handler writes, or gives to its callback. `args` are the handler's arguments. */
export function convertResponses(args: unknown[], convert: Convert, report: Report): void {
  const [call, callback] = args as [Duplex, Callback?];
  if (callback) args[1] = convertingCallback(callback, convert, report);
  else convertWrites(call, convert, report);
}

function convertingCallback(callback: Callback, convert: Convert, report: Report): Callback {
  return (error, response, ...trailers) => {
    if (error) return callback(error, response, ...trailers);
    convert(response).then(
      (converted) => callback(null, converted, ...trailers),
      (failure) => callback(report(failure)),
    );
  };
}

/** A stream passes on one value at a time, so the order is kept, and `end` waits. */
function convertWrites(call: Duplex, convert: Convert, report: Report): void {
  const write = call._write.bind(call);
  let hasFailed = false;
  call._write = (response: unknown, encoding, done): void => {
    if (hasFailed) return done();
    convert(response).then(
      (converted) => write(converted, encoding, done),
      (error) => {
        hasFailed = true;
        endWith(call, report(error));
        done();
      },
    );
  };
}

function endWith(call: Duplex, status: unknown): void {
  // The handler may go on writing. After the end, that would destroy the call before its status is sent.
  call.write = (): boolean => true;
  call.emit('error', status);
}
