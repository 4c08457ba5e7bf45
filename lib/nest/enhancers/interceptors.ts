import { Injectable } from '@nestjs/common';
import { ResponseInterceptor } from './response.interceptor';

/** Encrypts the decorated fields of a response, or of a reply to a message. */
@Injectable()
export class EncryptInterceptor extends ResponseInterceptor {
  /** @internal */
  readonly operation = 'encrypt';
}

/** Decrypts a response that holds stored ciphertext. */
@Injectable()
export class DecryptInterceptor extends ResponseInterceptor {
  /** @internal */
  readonly operation = 'decrypt';
}

/** Gives the decorated fields of a response their replacement values. It uses no key. */
@Injectable()
export class RedactInterceptor extends ResponseInterceptor {
  /** @internal */
  readonly operation = 'replace';
}
