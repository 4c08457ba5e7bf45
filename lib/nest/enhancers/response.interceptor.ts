import {
  type CallHandler,
  ClassSerializerInterceptor,
  type ExecutionContext,
  Inject,
  type NestInterceptor,
  Optional,
  StreamableFile,
  type Type,
} from '@nestjs/common';
import { concatMap, type Observable } from 'rxjs';
import { FieldEncrypter } from '../../core';
import { applicationOf, MessageCodec, rejectUnknownOptions, type Schema } from '../../core/spi';
import { type Class, isObject } from '../../support/values';
import { type EnhancerOptions, NO_OPTIONS, withOptions } from './enhancer-options';
import { conversionIn, isOnRoute, mapStream, returnTypeOf } from './response-shapes';
import { arrangeInterceptors } from './seam';

/** What the interceptors share. Each works on a copy of the handler's result, before any other interceptor sees it. */
export abstract class ResponseInterceptor implements NestInterceptor {
  /** @internal */
  protected abstract readonly operation: 'encrypt' | 'decrypt' | 'replace';
  readonly #results = new WeakSet<object>();
  readonly #schema: Schema;
  readonly #codec: MessageCodec;

  constructor(
    @Inject(FieldEncrypter) private readonly encrypter: FieldEncrypter,
    @Optional() @Inject(NO_OPTIONS) private readonly options: EnhancerOptions = {},
  ) {
    rejectUnknownOptions(new.target.name, options, ['groups', 'type']);
    this.#schema = applicationOf(encrypter, new.target.name).schema;
    this.#schema.requireGroups(options.groups);
    this.#codec = new MessageCodec(encrypter);
    arrangeInterceptors(nextToHandler);
  }

  /** The interceptor with options, for `@UseInterceptors`. */
  static with<T extends object>(
    this: new (encrypter: FieldEncrypter, options: EnhancerOptions) => T,
    options: EnhancerOptions,
  ): Type<T> {
    return withOptions(this, options);
  }

  intercept(context: ExecutionContext, next: CallHandler): Observable<unknown> {
    return this.around(next, (response) => this.protectResult(response, context, []));
  }

  /** @internal The stage next to the handler. */
  innermost(chain: readonly NestInterceptor[]): NestInterceptor {
    return {
      intercept: (context, next) =>
        this.around(next, (response) => this.protectResult(response, context, chain)),
    };
  }

  /** @internal The stage at the place where it was written, for DTOs that an interceptor further in has made. */
  inPlace(): NestInterceptor[] {
    if (this.operation === 'decrypt') return [];
    const protect = (response: unknown): Promise<unknown> =>
      isObject(response) && this.#results.has(response)
        ? Promise.resolve(response)
        : this.apply(response, undefined);
    return [{ intercept: (_context, next) => this.around(next, protect) }];
  }

  private around(next: CallHandler, protect: (response: unknown) => Promise<unknown>): Observable<unknown> {
    const protectAny = async (response: unknown): Promise<unknown> => {
      if (!isObject(response) || response instanceof StreamableFile || ArrayBuffer.isView(response))
        return response;
      const isWhole =
        !(Symbol.asyncIterator in response) || this.encrypter.willProcess(response, { search: true });
      return isWhole ? await protect(response) : (mapStream(response, protectAny) ?? response);
    };
    return next.handle().pipe(concatMap(protectAny));
  }

  private async protectResult(
    response: unknown,
    context: ExecutionContext,
    chain: readonly NestInterceptor[],
  ): Promise<unknown> {
    const type = this.options.type ?? this.#schema.planOf(returnTypeOf(context))?.type;
    const convert = conversionIn(this.#codec, chain, context);
    let result = await this.apply(response, type);
    const wasProcessed = result !== response;
    if (convert && !(wasProcessed && this.operation === 'decrypt'))
      result = await this.apply(convert(result), undefined);
    if (!convert && this.operation !== 'decrypt' && !this.mayBeConvertedIn(chain, context)) {
      const what = `The response of ${context.getClass().name}.${context.getHandler().name}`;
      this.#codec.requireClasses(response, type, isOnRoute(this, context), what);
    }
    this.#results.add(result as object);
    return result;
  }

  /** Whether an interceptor of the user's may still make DTOs of plain objects. */
  private mayBeConvertedIn(chain: readonly NestInterceptor[], context: ExecutionContext): boolean {
    const isTheirs = (other: NestInterceptor): boolean =>
      !(other instanceof ResponseInterceptor || other instanceof ClassSerializerInterceptor);
    return chain.some(
      (other, at) => isTheirs(other) && (at > chain.indexOf(this) || isOnRoute(other, context)),
    );
  }

  private async apply(response: unknown, type: Class | undefined): Promise<unknown> {
    const { encrypter, operation, options } = this;
    if (!type && !encrypter.willProcess(response, { search: true })) return response;
    return encrypter[operation](response, { groups: options.groups, type, copy: true, search: true });
  }
}

function nextToHandler(chain: NestInterceptor[]): NestInterceptor[] {
  const ours = chain.filter((interceptor) => interceptor instanceof ResponseInterceptor);
  if (ours.length === 0) return chain;
  return [
    ...chain.flatMap((interceptor) =>
      interceptor instanceof ResponseInterceptor ? interceptor.inPlace() : interceptor,
    ),
    ...ours.map((interceptor) => interceptor.innermost(chain)),
  ];
}
