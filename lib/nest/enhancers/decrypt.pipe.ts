import {
  type ArgumentMetadata,
  Inject,
  Injectable,
  Optional,
  type PipeTransform,
  type Type,
} from '@nestjs/common';
import { DataException, ErrorCode, FieldEncrypter, GdprException } from '../../core';
import { applicationOf, MessageCodec, rejectUnknownOptions } from '../../core/spi';
import type { Class } from '../../support/values';
import { type EnhancerOptions, NO_OPTIONS, withOptions } from './enhancer-options';
import { blameInput } from './gdpr-exception.filter';
import { arrangePipes, filterGlobalPipes } from './seam';

/** Options of {@link DecryptPipe}. */
export interface DecryptPipeOptions extends EnhancerOptions {
  /** `'reject'` answers 400 to a field that is not encrypted. Default: the module's option. */
  plaintext?: 'allow' | 'reject';
}

/** These also arise when a sender puts an object where text belongs, or names an unknown subtype. */
const WRONG_SHAPE: readonly ErrorCode[] = [ErrorCode.MisplacedDecorator, ErrorCode.UnknownClass];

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
    arrangePipes(decryptingFirst);
  }

  /** The pipe with options, for `@Body` or `@Payload`. */
  static with(options: DecryptPipeOptions): Type<DecryptPipe> {
    return withOptions(DecryptPipe, options);
  }

  /** Gives a decrypted copy. It throws if ciphertext comes in an object of unknown class. */
  async transform(value: unknown, metadata: ArgumentMetadata): Promise<unknown> {
    const type = this.typeOf(metadata);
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
    // The compiler gives `Object` for an interface and `Array` for any array, which say nothing.
    const isKnown = typeof metatype === 'function' && !['Object', 'Array'].includes(metatype.name);
    return isKnown ? metatype : this.options.type;
  }
}

function appliesGlobally(pipe: PipeTransform, handler: object): boolean {
  return !(pipe instanceof DecryptPipe) || Reflect.hasMetadata('microservices:pattern', handler);
}

function decryptingFirst(pipes: PipeTransform[]): PipeTransform[] {
  // Only the most specific one runs. A second would take typed text that looks like ciphertext for damage.
  const decrypt = pipes.findLast((pipe) => pipe instanceof DecryptPipe);
  if (!decrypt) return pipes;
  return [decrypt, ...pipes.filter((pipe) => !(pipe instanceof DecryptPipe)), decrypt.restoringClass()];
}
