import { nativeBackend } from '../core/cipher/native-backend';
import { buildAddon } from './build';

// The package works without the addon, so a failure here must not fail the installation.
if (!nativeBackend() && buildAddon() !== undefined) {
  console.log(
    'nestjs-gdpr: the native addon was not built, so node:crypto is used. To retry: npx nestjs-gdpr build-native',
  );
}
