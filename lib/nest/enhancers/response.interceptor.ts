import {
  type CallHandler,
  type ExecutionContext,
  Inject,
  type NestInterceptor,
  Optional,
  type Type,
} from '@nestjs/common';
import type { Observable } from 'rxjs';
import { FieldEncrypter } from '../../core';
import { type EnhancerOptions, NO_OPTIONS, withOptions } from './enhancer-options';
import { inRunningOrder } from './interceptor-order';
import { attachProtector, Protector } from './protector';
import { arrangeInterceptors } from './seam';
import { nextToHandler } from './stages';

/** What the interceptors share. Each works on a copy of the response. */
export abstract class ResponseInterceptor implements NestInterceptor {
  /** @internal */
  abstract readonly operation: 'encrypt' | 'decrypt' | 'replace';
  readonly #protector: Protector;

  constructor(
    @Inject(FieldEncrypter) encrypter: FieldEncrypter,
    @Optional() @Inject(NO_OPTIONS) options: EnhancerOptions = {},
  ) {
    this.#protector = new Protector(new.target.name, encrypter, options, this);
    attachProtector(this, this.#protector);
    arrangeInterceptors(inRunningOrder);
  }

  /** The interceptor with options, for `@UseInterceptors`. */
  static with<T extends object>(
    this: new (encrypter: FieldEncrypter, options: EnhancerOptions) => T,
    options: EnhancerOptions,
  ): Type<T> {
    return withOptions(this, options);
  }

  intercept(context: ExecutionContext, next: CallHandler): Observable<unknown> {
    return nextToHandler([this], [this]).intercept(context, next);
  }
}
