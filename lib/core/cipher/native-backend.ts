import { createRequire } from 'node:module';
import type { GcmBackend } from './gcm-backend';

const ADDON_PATH = '../../../lib/native/build/Release/gcm.node';

let loaded: { backend?: GcmBackend } | undefined;

/** The addon in `lib/native`, or `undefined` if it was not built or was built for another Node. */
export function nativeBackend(): GcmBackend | undefined {
  loaded ??= { backend: load() };
  return loaded.backend;
}

function load(): GcmBackend | undefined {
  try {
    const addon = createRequire(__filename)(ADDON_PATH) as Omit<GcmBackend, 'name'>;
    return { name: 'native', seal: addon.seal, open: addon.open };
  } catch {
    return undefined;
  }
}
