import { hasMethods } from '../../support/replace-method';
import { classOf } from '../../support/values';
import { isBullQueue, isCache, isFlowProducer } from '../../support/way-out-shapes';

export interface Kind {
  readonly name: string;
  /** Left out where the library has no adapter. */
  readonly fix?: string;
  matches(value: object): boolean;
}

const withMethods =
  (...lists: string[][]) =>
  (value: object): boolean =>
    lists.some((names) => hasMethods(value, ...names));

const FOR_BULLMQ = 'Import GdprBullModule, or call protectQueue.';

export const WORKER: Kind = {
  name: 'worker',
  fix: 'Import GdprBullModule, or give it a processor from protectProcessor.',
  matches: withMethods(['getNextJob', 'processJob']),
};

export const GATEWAY: Kind = {
  name: 'gateway',
  fix: 'Put EncryptInterceptor or RedactInterceptor on its class.',
  matches: (value) => Reflect.getMetadata('websockets:is_gateway', classOf(value) ?? Object) === true,
};

const KINDS: readonly Kind[] = [
  GATEWAY,
  WORKER,
  { name: 'queue', fix: FOR_BULLMQ, matches: isBullQueue },
  { name: 'flow producer', fix: FOR_BULLMQ, matches: isFlowProducer },
  {
    name: 'cache',
    fix: 'Import GdprCacheModule, or call protectCache.',
    matches: (value) => isCache(value) && 'stores' in value,
  },
  {
    name: 'client',
    fix: 'Send through protectClientProxy.',
    matches: withMethods(['send', 'emit', 'connect', 'close', 'createObserver']),
  },
  {
    name: 'publisher',
    fix: 'Publish through protectPubSub.',
    matches: withMethods(['publish', 'asyncIterableIterator'], ['publish', 'asyncIterator']),
  },
  { name: 'Bull queue', matches: withMethods(['add', 'process', 'getJob']) },
  {
    name: 'key-value store',
    matches: (value) => hasMethods(value, 'get', 'set', 'clear') && 'hooks' in value,
  },
  { name: 'Redis client', matches: withMethods(['sendCommand', 'publish']) },
  { name: 'Kafka producer', matches: withMethods(['send', 'sendBatch', 'transaction']) },
  { name: 'Kafka client', matches: withMethods(['producer', 'consumer', 'admin']) },
  { name: 'MQTT client', matches: withMethods(['publish', 'publishAsync']) },
  { name: 'NATS connection', matches: withMethods(['publish', 'request', 'drain']) },
  { name: 'AMQP connection', matches: withMethods(['createChannel', 'close']) },
  { name: 'AMQP channel', matches: withMethods(['publish', 'sendToQueue']) },
];

export function kindOf(value: object): Kind | undefined {
  try {
    return KINDS.find((kind) => kind.matches(value));
  } catch {
    // Some providers are proxies that throw outside a request.
    return undefined;
  }
}
