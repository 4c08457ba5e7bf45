import {
  type ArgumentMetadata,
  Inject,
  Injectable,
  Optional,
  type PipeTransform,
  type Type,
} from '@nestjs/common';
import { isObservable, Observable } from 'rxjs';
import { DataException, ErrorCode, FieldEncrypter, GdprException } from '../../core';
import { applicationOf, MessageCodec, rejectUnknownOptions } from '../../core/spi';
import type { Class } from '../../support/values';
import { convertRequests, isGrpcCall } from '../messages/grpc-call';
import { mapInOrder } from '../messages/streams';
import { ArrivalOrder, arrivalOrderFor, isMessageHandler } from './arrival-order';
import { type EnhancerOptions, NO_OPTIONS, withOptions } from './enhancer-options';
import { blameInput, reportedToGrpc } from './gdpr-exception.filter';
import { addPipes, arrangePipes, filterGlobalPipes } from './seam';

/** Options of {@link DecryptPipe}. */
export interface DecryptPipeOptions extends EnhancerOptions {
  /** `'reject'` answers 400 to a field that is not encrypted. Default: the module's option. */
  plaintext?: 'allow' | 'reject';
}

/** These also arise when a sender puts an object where text belongs, or names an unknown subtype. */
const WRONG_SHAPE: readonly ErrorCode[] = [ErrorCode.MisplacedDecorator, ErrorCode.UnknownClass];

/** Nest's number for `@Payload()` and `@MessageBody()`. A custom decorator has a text instead. */
const PAYLOAD = 3;

/**
 * Decrypts a DTO or a message payload before any other pipe sees it. As a global pipe it acts on messages only:
 * a route that decrypts its input can be made to decrypt for anyone, so each must ask for it.
 */
@Injectable()
export class DecryptPipe implements PipeTransform {
  readonly #codec: MessageCodec;

  constructor(
    @Inject(FieldEncrypter) encrypter: FieldEncrypter,
    @Optional() @Inject(NO_OPTIONS) private readonly options: DecryptPipeOptions = {},
  ) {
    rejectUnknownOptions('DecryptPipe', options, ['groups', 'type', 'plaintext']);
    applicationOf(encrypter, 'DecryptPipe').schema.requireGroups(options.groups);
    this.#codec = new MessageCodec(encrypter);
    filterGlobalPipes(appliesGlobally);
    addPipes(arrivalOrderFor);
    arrangePipes(decryptingFirst);
  }

  /** The pipe with options, for `@Body` or `@Payload`. */
  static with(options: DecryptPipeOptions): Type<DecryptPipe> {
    return withOptions(DecryptPipe, options);
  }

  /** Gives a decrypted copy. It throws if ciphertext comes in an object of unknown class. */
  async transform(value: unknown, metadata: ArgumentMetadata): Promise<unknown> {
    const type = this.typeOf(metadata);
    const decryptItem = async (item: unknown): Promise<unknown> =>
      this.#codec.withClass(await this.decrypt(item, type), type);
    if (isObservable(value)) {
      // Nest holds back the first requests of a gRPC stream until it has called this on the handler's argument.
      const { drainBuffer } = value as { drainBuffer?: unknown };
      return Object.assign(value.pipe(mapInOrder(decryptItem)), { drainBuffer });
    }
    if (!isGrpcCall(value)) return this.decrypt(value, type);
    convertRequests(value, decryptItem, reportedToGrpc);
    return value;
  }

  private async decrypt(value: unknown, type: Class | undefined): Promise<unknown> {
    const fix =
      'Take the whole DTO, give it a class or use DecryptPipe.with({ type }), and give nested objects a @Type.';
    try {
      return await this.#codec.decrypt(value, { ...this.options, type }, fix);
    } catch (error) {
      const isWrongShape = type && error instanceof GdprException && WRONG_SHAPE.includes(error.code);
      throw error instanceof DataException || isWrongShape ? blameInput(error) : error;
    }
  }

  /** @internal The last stage. Without its class, a payload that the handler sends on would go out clear. */
  restoringClass(): PipeTransform {
    return {
      transform: (value: unknown, metadata): unknown => this.#codec.withClass(value, this.typeOf(metadata)),
    };
  }

  private typeOf({ metatype }: ArgumentMetadata): Class | undefined {
    // The compiler gives `Object` for an interface and `Array` for any array, which say nothing. Nor does a stream.
    const isKnown =
      typeof metatype === 'function' &&
      metatype !== Observable &&
      !['Object', 'Array'].includes(metatype.name);
    return isKnown ? metatype : this.options.type;
  }
}

function appliesGlobally(pipe: PipeTransform, handler: object): boolean {
  return !(pipe instanceof DecryptPipe) || isMessageHandler(handler);
}

function decryptingFirst(pipes: PipeTransform[], parameter: { type: unknown }): PipeTransform[] {
  const order = pipes.find((pipe) => pipe instanceof ArrivalOrder);
  // A Kafka context holds the whole message as it came, and a socket leads to the whole server.
  const isContext = order !== undefined && typeof parameter.type === 'number' && parameter.type !== PAYLOAD;
  // Only the most specific one runs. A second would take typed text that looks like ciphertext for damage.
  const decrypt = isContext ? undefined : pipes.findLast((pipe) => pipe instanceof DecryptPipe);
  const others = pipes.filter((pipe) => !(pipe instanceof DecryptPipe) && pipe !== order);
  if (!decrypt) return order ? [order, ...others] : others;
  return [order?.around(decrypt) ?? decrypt, ...others, decrypt.restoringClass()];
}
