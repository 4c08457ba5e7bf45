import { Inject, Injectable, type Type } from '@nestjs/common';
import { FieldEncrypter } from '../../core';
import type { Class } from '../../support/values';

/** Nothing provides it. It lets Nest leave the options out. */
export const NO_OPTIONS = Symbol('GdprEnhancerOptions');

/** Options of the interceptors and the pipe. */
export interface EnhancerOptions {
  /** The groups to process. Default: those of the module. */
  groups?: readonly string[];
  /** The class of a plain object, or of the members of an array. Its `@Type`s lead on to nested ones. */
  type?: Class;
  /**
   * Where an interceptor runs among yours: just where it is `'listed'`, or next to the `'handler'`. By default,
   * decryption runs where it is listed, and encryption and redaction run next to the handler.
   */
  position?: 'listed' | 'handler';
}

/** A class that Nest can make by itself, and that has the options built in. */
export function withOptions<T extends object, Options>(
  Enhancer: new (encrypter: FieldEncrypter, options: Options) => T,
  options: Options,
): Type<T> {
  @Injectable()
  class Configured extends (Enhancer as Type<object>) {
    constructor(@Inject(FieldEncrypter) encrypter: FieldEncrypter) {
      super(encrypter, options);
    }
  }
  // Nest would otherwise also look for the parent's second parameter.
  Reflect.defineMetadata('self:paramtypes', [{ index: 0, param: FieldEncrypter }], Configured);
  return Configured as Type<T>;
}
