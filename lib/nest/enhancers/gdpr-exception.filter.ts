import { type ArgumentsHost, Catch, HttpException, HttpStatus, Logger } from '@nestjs/common';
import { BaseExceptionFilter } from '@nestjs/core';
import { type Observable, throwError } from 'rxjs';
import { ErrorCode, GdprException, KeyStoreUnavailableException, SubjectErasedException } from '../../core';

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
  if (exception instanceof KeyStoreUnavailableException) {
    return [HttpStatus.SERVICE_UNAVAILABLE, 'The key store is unavailable. Try again later.'];
  }
  if (causedByInput.has(exception)) return [HttpStatus.BAD_REQUEST, 'A protected field cannot be read.'];
  if (exception.code === ErrorCode.TooLongForColumn || exception.code === ErrorCode.LimitExceeded) {
    return [HttpStatus.PAYLOAD_TOO_LARGE, 'A protected field is too large.'];
  }
  return [HttpStatus.INTERNAL_SERVER_ERROR, 'Internal server error'];
}

@Catch(GdprException)
export class GdprExceptionFilter extends BaseExceptionFilter {
  private readonly logger = new Logger('GdprModule');

  override catch(exception: GdprException, host: ArgumentsHost): Observable<never> | undefined {
    const answer = toHttpException(exception);
    const transport = host.getType();
    // Nobody hears the answer to an event.
    if (answer.getStatus() >= 500 || transport !== 'http')
      this.logger.error(exception.message, exception.stack);
    if (transport === 'rpc')
      return throwError(() => ({ status: 'error', ...(answer.getResponse() as object) }));
    if (transport !== 'http') throw answer;
    super.catch(answer, host);
    return undefined;
  }
}
