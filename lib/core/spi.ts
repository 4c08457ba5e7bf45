// The one door into core for engines and integrations, beside the public API in index.ts. It is no promise to
// users. docs/architecture.md says which of these a new engine, ORM or transport needs.

// Checking what the user gave.
export { invalidOption, nonEmptyText, oneOf, rejectUnknownOptions, wholeNumber } from './options';
export { missingPeer } from './peers';

// An engine is a public KeyStore with these rules for options, failures and races.
export { checkEngineOptions, timeoutOf } from './keys/crypto-engine';
export { type AxonKeys, AxonLayoutStore } from './keys/store/axon-layout-store';
export { damagedStore, misconfiguredStore } from './keys/store/key-record';
export { storeFailure, untilSettled } from './keys/store/store-client';
export { storeAccessOf } from './keys/store-access';

// An HSM also keeps the keys themselves.
export { type CipherMode, type DataKey, KeyVanishedException } from './cipher/data-key';
export { GcmWrapping } from './keys/master-keys/gcm-wrapping';
export type { DataKeyFactory } from './keys/state/data-key-factory';
export { type KeyRecord, keyRecordIn } from './keys/store/key-record';
