export {
  CryptoEngine,
  type CryptoEngineOptions,
  type EngineHealth,
  type MasterKeyOptions,
} from './keys/crypto-engine';
export type { Scope } from './schema/declarations';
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
} from './schema/decorators';
export { replacedFieldsOf, type ReplacementCause } from './objects/replaced-fields';
export type { RetentionOptions } from './schema/retention';
export type { FieldDecorator } from './schema/placement';
export type { CacheMessage, ErasureMessage, StoreMessage } from './diagnostics';
export type { LegacyDecrypter } from './codec/settings';
export type { ReplayReport } from './keys/replay';
export type { SubjectKeyOptions } from './keys/erasure/prefix-choice';
export type { ErasedKey, ErasureListener, ErasureNotice, ErasureReceipt } from './keys/erasure/receipt';
export {
  ConfigurationException,
  DataException,
  ErrorCode,
  GdprException,
  KeyStoreUnavailableException,
  SubjectErasedException,
  SubjectHeldException,
  SubjectRestrictedException,
} from './exceptions';
export {
  type DecryptOptions,
  type EncryptOptions,
  FieldEncrypter,
  type FieldEncrypterOptions,
  type ReplaceOptions,
} from './objects/field-encrypter';
export { InMemoryCryptoEngine } from './keys/in-memory-crypto-engine';
export {
  type EraseOptions,
  type HoldOptions,
  KeyService,
  type ScheduleOptions,
  type SubjectKeyState,
} from './keys/key-service';
export type { SubjectHold, SubjectStatus } from './keys/subject-status';
export type { SubjectId } from './schema/key-id';
export type { KeyStore, StoredKey, StoredLedgerEntry } from './keys/store/key-store';
export type { LedgerVerification } from './keys/ledger/ledger';
export type {
  AnyLedgerKey,
  AnyLedgerRecord,
  ErasureOutcome,
  LedgerHead,
  LedgerKey,
  LedgerRecord,
} from './keys/ledger/ledger-record';
export { LocalMasterKey, PassphraseMasterKey } from './keys/master-keys/local-master-keys';
export type { MasterKey, MasterKeyItem } from './keys/master-keys/master-key';
export type { MasterKeyOption } from './keys/master-keys/master-key-set';
export type { RewrapOptions, RewrapProgress } from './keys/state/rewrapper';
export { keepLast, keepYear } from './schema/partial-values';
export { type PersonalField, ReplacementValueProvider } from './schema/replacement-value-provider';
export {
  FieldEncryptingSerializer,
  type FieldEncryptingSerializerOptions,
} from './objects/field-encrypting-serializer';
export { JsonSerializer, type JsonSerializerOptions } from './objects/json/json-serializer';
export type { SerializedField, SerializedObject, Serializer } from './codec/serializer';
export { redact } from './objects/redaction/redact';
export type { SerializedType } from './objects/json/type-registry';
export type { ExportedRecord } from './records/exported-record';
export { type ExportOptions, type PersonalDataSource, SubjectExporter } from './records/subject-exporter';
