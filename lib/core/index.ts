export {
  CryptoEngine,
  type CryptoEngineOptions,
  type EngineHealth,
  type MasterKeyOptions,
} from './crypto-engine';
export type { Scope } from './decorators/declarations';
export {
  DataSubjectId,
  type DataSubjectIdOptions,
  DeepPersonalData,
  type DeepPersonalDataOptions,
  PersonalData,
  type PersonalDataOptions,
  PersonalDataType,
  type PersonalDataTypeOptions,
  SerializedPersonalData,
  type SerializedPersonalDataOptions,
} from './decorators/decorators';
export type { FieldDecorator } from './decorators/placement';
export type { CacheMessage, ErasureMessage, StoreMessage } from './diagnostics';
export type { LegacyDecrypter } from './encryption/settings';
export type { ReplayReport } from './erasure/eraser';
export type { SubjectKeyOptions } from './erasure/prefix-choice';
export type { ErasedKey, ErasureListener, ErasureNotice, ErasureReceipt } from './erasure/receipt';
export {
  ConfigurationException,
  DataException,
  ErrorCode,
  GdprException,
  KeyStoreUnavailableException,
  SubjectErasedException,
} from './exceptions';
export {
  type DecryptOptions,
  type EncryptOptions,
  FieldEncrypter,
  type FieldEncrypterOptions,
  type ReplaceOptions,
} from './field-encrypter';
export { InMemoryCryptoEngine } from './in-memory-crypto-engine';
export { type EraseOptions, KeyService, type SubjectKeyState } from './key-service';
export type { SubjectId } from './keys/key-id';
export type { KeyStore, StoredKey, StoredLedgerEntry } from './keys/key-store';
export type { LedgerVerification } from './ledger/ledger';
export type { ErasureOutcome, LedgerHead, LedgerKey, LedgerRecord } from './ledger/ledger-record';
export { LocalMasterKey, PassphraseMasterKey } from './master-keys/local-master-keys';
export type { MasterKey, MasterKeyItem } from './master-keys/master-key';
export type { MasterKeyOption } from './master-keys/master-key-set';
export type { RewrapOptions, RewrapProgress } from './master-keys/rewrapper';
export { keepLast, keepYear } from './replacement/partial-values';
export { type PersonalField, ReplacementValueProvider } from './replacement/replacement-value-provider';
export {
  FieldEncryptingSerializer,
  type FieldEncryptingSerializerOptions,
} from './serialization/field-encrypting-serializer';
export { JsonSerializer, type JsonSerializerOptions } from './serialization/json-serializer';
export type { SerializedField, SerializedObject, Serializer } from './serialization/serializer';
export type { SerializedType } from './serialization/type-registry';
export type { ExportedRecord } from './export/exported-record';
export { type ExportOptions, type PersonalDataSource, SubjectExporter } from './export/subject-exporter';
