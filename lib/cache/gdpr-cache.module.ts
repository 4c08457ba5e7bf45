import { defineProtectingModule, withOptions } from '../nest/protecting-module';
import { isCache } from '../support/way-out-shapes';
import { type CacheLike, protectCache, type ProtectCacheOptions } from './protect-cache';

/** Protects every cache of @nestjs/cache-manager in the application. Import it once, beside `GdprModule`. */
export class GdprCacheModule {
  /** Imported without this call, the module has the default options. */
  static forRoot(options: ProtectCacheOptions = {}): { module: typeof GdprCacheModule } {
    return withOptions(GdprCacheModule, options);
  }
}

defineProtectingModule<ProtectCacheOptions>(GdprCacheModule, {
  hasToken: (token) => token === 'CACHE_MANAGER',
  make: async (factory, args, encrypter, options) =>
    protectCache((await factory(...args)) as CacheLike, encrypter, options),
  protect(instance, encrypter, options) {
    // A service of the application's own may have the same methods, and has no stores.
    if (isCache(instance) && 'stores' in instance)
      protectCache(instance as object as CacheLike, encrypter, options);
  },
});
