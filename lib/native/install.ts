import { InMemoryCryptoEngine } from '../core';
import { buildAddon } from './build';

// The package works without the addon, so a failure here must not fail the installation.
void new InMemoryCryptoEngine().health().then(({ cipher }) => {
  if (cipher === 'native' || buildAddon() === undefined) return;
  console.log(
    'nestjs-gdpr: the native addon was not built, so node:crypto is used. To retry: npx nestjs-gdpr build-native',
  );
});
