import { createHmac, randomBytes } from 'node:crypto';
import { existsSync, realpathSync } from 'node:fs';
import { processWide } from '../../support/process-wide';
import type { Pkcs11Options } from './token-options';
import { WriteLock } from './write-lock';

const libraries = processWide('pkcs11-libraries', () => new Map<string, SharedLibrary>());

/** What the pools on one PKCS#11 library share, because it is initialized, and logs in, once for the whole process. */
export class SharedLibrary {
  readonly lock = new WriteLock();
  isOursToFinalize = false;
  private users = 0;
  readonly #salt = randomBytes(16);
  readonly #provenPins = new Map<string, string>();

  private constructor(private readonly path: string) {}

  /** Each call needs one call of `leave`. */
  static join(given: string): SharedLibrary {
    const path = existsSync(given) ? realpathSync(given) : given;
    const library = libraries.get(path) ?? new SharedLibrary(path);
    libraries.set(path, library);
    library.users++;
    return library;
  }

  /** Returns whether the caller must finalize the library. */
  leave(): boolean {
    if (--this.users > 0) return false;
    libraries.delete(this.path);
    return this.isOursToFinalize;
  }

  /** A PIN that the token did not look at is compared with the one that it last accepted. */
  acceptsPin({ tokenLabel, pin }: Pkcs11Options, isProven: boolean): boolean {
    const digest = createHmac('sha256', this.#salt).update(pin).digest('hex');
    if (isProven) this.#provenPins.set(tokenLabel, digest);
    return (this.#provenPins.get(tokenLabel) ?? digest) === digest;
  }
}
