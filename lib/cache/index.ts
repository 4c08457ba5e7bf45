export { GdprCacheModule } from './gdpr-cache.module';
export { type CacheLike, protectCache, type ProtectCacheOptions } from './protect-cache';
