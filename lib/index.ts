import './nest/peers';

export * from './without-nest';
export type { GdprConfig } from './cli/config';
export { DecryptPipe, type DecryptPipeOptions } from './nest/enhancers/decrypt.pipe';
export type { EnhancerOptions } from './nest/enhancers/enhancer-options';
export { toHttpException } from './nest/enhancers/gdpr-exception.filter';
export { DecryptInterceptor, EncryptInterceptor, RedactInterceptor } from './nest/enhancers/interceptors';
export type { GdprModuleAsyncOptions, GdprModuleOptions, GdprOptionsFactory } from './nest/gdpr-options';
export { GdprHealthIndicator } from './nest/gdpr.health';
export { GdprModule } from './nest/gdpr.module';
export {
  type EventTypes,
  protectPubSub,
  type ProtectPubSubOptions,
  type PubSubLike,
} from './nest/graphql/protect-pub-sub';
export {
  type ClientGrpcLike,
  type ClientProxyLike,
  type MessageTypes,
  protectClientProxy,
  type ProtectClientOptions,
  type ProtectedMessaging,
} from './nest/messages/protect-client-proxy';
export { pushTo, type WebSocketLike } from './nest/sockets/ws';
