import { type ArgumentsHost, Catch, HttpException, HttpStatus, Logger } from '@nestjs/common';
import { BaseExceptionFilter } from '@nestjs/core';
import { type Observable, throwError } from 'rxjs';
import {
  ErrorCode,
  GdprException,
  KeyStoreUnavailableException,
  SubjectErasedException,
  SubjectHeldException,
  SubjectRestrictedException,
} from '../../core';
import { grpcCodeOf, isGrpcCall } from '../messages/grpc-call';

const logger = new Logger('GdprModule');
const causedByInput = new WeakSet<Error>();

/** Bad ciphertext is the sender's fault in a request, and the server's anywhere else. */
export function blameInput(exception: GdprException): GdprException {
  causedByInput.add(exception);
  return exception;
}

/** The response that fits an exception of this library, for a filter of your own. It holds a code and no detail. */
export function toHttpException(exception: GdprException): HttpException {
  const [statusCode, message] = statusOf(exception);
  return new HttpException({ statusCode, code: exception.code, message }, statusCode, { cause: exception });
}

function statusOf(exception: GdprException): [HttpStatus, string] {
  if (exception instanceof SubjectErasedException) return [HttpStatus.GONE, 'This person has been erased.'];
  if (exception instanceof SubjectRestrictedException)
    return [HttpStatus.LOCKED, 'The data of this person is restricted.'];
  if (exception instanceof SubjectHeldException)
    return [HttpStatus.CONFLICT, 'This person cannot be erased at present.'];
  if (exception instanceof KeyStoreUnavailableException) {
    return [HttpStatus.SERVICE_UNAVAILABLE, 'The key store is unavailable. Try again later.'];
  }
  if (causedByInput.has(exception)) return [HttpStatus.BAD_REQUEST, 'A protected field cannot be read.'];
  if (exception.code === ErrorCode.TooLongForColumn || exception.code === ErrorCode.LimitExceeded) {
    return [HttpStatus.PAYLOAD_TOO_LARGE, 'A protected field is too large.'];
  }
  return [HttpStatus.INTERNAL_SERVER_ERROR, 'Internal server error'];
}

/** Logs a failure of this library, and gives the exception that may be shown for it. Any other error stays as it is. */
export function reported(error: unknown): unknown {
  if (!(error instanceof GdprException)) return error;
  logger.error(error.message, error.stack);
  return toHttpException(error);
}

/** The same for gRPC, which takes a number as the code. The library's own code goes in the text. */
export function reportedToGrpc(error: unknown): unknown {
  if (!(error instanceof GdprException)) return error;
  logger.error(error.message, error.stack);
  const [status, message] = statusOf(error);
  return { code: grpcCodeOf(status), message: `${error.code}: ${message}` };
}

@Catch(GdprException)
export class GdprExceptionFilter extends BaseExceptionFilter {
  override catch(exception: GdprException, host: ArgumentsHost): Observable<never> | undefined {
    const answer = toHttpException(exception);
    const transport = host.getType();
    if (transport === 'rpc' && host.getArgs().some(isGrpcCall)) {
      const status = reportedToGrpc(exception);
      return throwError(() => status);
    }
    // Nobody hears the answer to an event.
    if (answer.getStatus() >= 500 || transport !== 'http') logger.error(exception.message, exception.stack);
    if (transport === 'rpc')
      return throwError(() => ({ status: 'error', ...(answer.getResponse() as object) }));
    if (transport !== 'http') throw answer;
    super.catch(answer, host);
    return undefined;
  }
}
