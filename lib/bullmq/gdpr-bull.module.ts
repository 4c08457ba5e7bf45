import { ConfigurationException, ErrorCode, type FieldEncrypter } from '../core';
import { missingPeer } from '../core/spi';
import { defineProtectingModule, withOptions } from '../nest/protecting-module';
import { markProtected } from '../support/protection-marks';
import { replaceMethod } from '../support/replace-method';
import { isObject } from '../support/values';
import { isBullQueue, isFlowProducer } from '../support/way-out-shapes';
import { protectProcessor, type ProtectProcessorOptions } from './protect-processor';
import { protectQueue, type QueueLike } from './protect-queue';

type Processor = (job: never) => unknown;

interface NestBull {
  ProcessorDecoratorService?: abstract new () => object;
  WorkerHost: abstract new () => object;
}

/** Protects every queue, flow producer and processor of @nestjs/bullmq. Import it once, beside `GdprModule`. */
export class GdprBullModule {
  /** Imported without this call, the module has the default options. */
  static forRoot(options: ProtectProcessorOptions = {}): { module: typeof GdprBullModule } {
    return withOptions(GdprBullModule, options);
  }
}

defineProtectingModule<ProtectProcessorOptions>(GdprBullModule, {
  hasToken: (token) => typeof token === 'string' && /^Bull(Queue|FlowProducer)_/.test(token),
  async make(factory, [queueOptions, ...rest], encrypter, options) {
    const made = await factory(withProtectedProcessors(queueOptions, encrypter, options), ...rest);
    return isQueue(made) ? protectQueue(made, encrypter) : made;
  },
  protect(instance, encrypter, options) {
    const { ProcessorDecoratorService, WorkerHost } = nestBull();
    if (isQueue(instance)) protectQueue(instance, encrypter);
    if (instance instanceof WorkerHost) markProtected(instance);
    // Nest passes each @Processor through this service before it makes the worker.
    if (instance instanceof ProcessorDecoratorService) {
      replaceMethod<Processor>(instance, 'decorate', (decorate, processor: Processor) =>
        protectProcessor(decorate(processor), encrypter, options),
      );
    }
  },
});

/** A test may put a double in a queue's place. */
function isQueue(value: unknown): value is QueueLike {
  return isObject(value) && (isBullQueue(value) || isFlowProducer(value));
}

/** `registerQueue({ processors })` starts its workers together with the queue. */
function withProtectedProcessors(
  queueOptions: unknown,
  encrypter: FieldEncrypter,
  options: ProtectProcessorOptions,
): unknown {
  const { processors } = Object(queueOptions) as { processors?: unknown[] };
  const protect = (processor: unknown): unknown => {
    if (typeof processor === 'function') return protectProcessor(processor as Processor, encrypter, options);
    return isObject(processor) && 'callback' in processor
      ? { ...processor, callback: protect(processor.callback) }
      : processor;
  };
  return processors ? { ...(queueOptions as object), processors: processors.map(protect) } : queueOptions;
}

function nestBull(): Required<NestBull> {
  let bull: NestBull;
  try {
    bull = require('@nestjs/bullmq') as NestBull;
  } catch (error) {
    throw missingPeer('@nestjs/bullmq', 'GdprBullModule', error);
  }
  if (bull.ProcessorDecoratorService) return bull as Required<NestBull>;
  throw new ConfigurationException(
    ErrorCode.UnsupportedFramework,
    'This @nestjs/bullmq lets nothing stand before its processors. Use version 12.',
  );
}
