export { GdprBullModule } from './gdpr-bull.module';
export { decryptJobValue } from './jobs';
export { protectProcessor, type ProtectProcessorOptions } from './protect-processor';
export { protectQueue, type QueueLike } from './protect-queue';
