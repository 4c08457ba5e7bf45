// The one door into core for engines and integrations, beside the public API in index.ts. It is no promise to
// users. docs/architecture.md says which of these a new engine, ORM or transport needs.

// Checking what the user gave.
export { invalidOption, nonEmptyText, oneOf, rejectUnknownOptions, wholeNumber } from './options';
export { missingPeer } from './peers';

// An engine is a public KeyStore with these rules for options, failures and races.
export { checkEngineOptions, timeoutOf } from './keys/crypto-engine';
export { type AxonKeys, AxonLayoutStore } from './keys/store/axon-layout-store';
export { damagedStore, HEADER_ADDRESS, misconfiguredStore } from './keys/store/key-record';
export { storeFailure, untilSettled } from './keys/store/store-client';
export { isIntact } from './keys/ledger/ledger-record';
export { storeAccessOf } from './keys/store-access';
export { type AxonImportReport, importAxonKeys } from './keys/axon-import';

// An HSM also keeps the keys themselves.
export { type CipherMode, type DataKey, KeyVanishedException } from './cipher/data-key';
export { GcmWrapping } from './keys/master-keys/gcm-wrapping';
export type { DataKeyFactory } from './keys/state/data-key-factory';
export { type KeyRecord, keyRecordIn } from './keys/store/key-record';

// A master key that is slow to call wraps branch keys in place of subject keys.
export type { BranchKeys, OpenBranch } from './keys/master-keys/branch-keys';
export { masterKeyItem } from './keys/master-keys/master-key';

// An application, and what the decorators say about its classes.
export { applicationOf, encrypterOptionsIn } from './objects/field-encrypter';
export { leakedFieldsIn } from './objects/leaks';
export type { PropertyPlan, SubjectRule } from './schema/plan';
export { keyIdOf } from './schema/key-id';
export { Schema } from './schema/schema';

// An ORM's adapter describes its tables as RecordStores, and hands cells to a RecordCodec.
export { RecordCodec } from './records/record-codec';
export { RecordSet } from './records/record-set';
export { rotateIndexes } from './records/rotate-indexes';
export type { IndexScheme, RecordField, RecordStore } from './records/record-store';
export { ReplacementMarks } from './objects/replaced-fields';
export type { Cell } from './records/staged-cell';
export { CIPHERTEXT_PREFIXES } from './codec/formats/default-format';
export { allowConvertedProperties } from './schema/placement-rules';
export { indexDeclarationsOf } from './records/index-declarations';

// It describes the entities that have a subject as SubjectTables, for @OnErasure and exports of whole rows.
export type { SubjectTable } from './records/subject-table';
export { erasureDeclarationsOf, OnErasure, type OnErasureOptions } from './records/on-erasure';
export { mainSubjectsOf } from './records/row-owners';
export { isExcludedFromOutput } from './schema/class-transformer';

// For search, it says how its database compares text, and lends a FieldSearch the candidates of a query.
export { type Collation, Collations } from './records/search/collation';
export type { SearchCondition } from './records/search/condition';
export { type Candidates, FieldSearch } from './records/search/field-search';

// A transport describes its envelopes, and sends messages through a MessageCodec and a MessageLane.
export type { Envelope } from './messages/envelope';
export { MessageCodec } from './messages/message-codec';
export { MessageLane } from './messages/message-lane';
export * as reshaping from './messages/reshaping';

// A queue or a cache stores parcels, and a logger redacts.
export { ParcelCodec } from './messages/parcels/parcel-codec';
export { redactIfNeeded } from './objects/redaction/redact';

// Public names that need an ORM, so that each adapter exports them itself.
export type { BackfillReport } from './records/backfill';
export { BlindIndex, type BlindIndexOptions, type Normalization } from './records/blind-index';
export type { CheckReport, ProblemKind } from './records/check';
export { Searchable, type SearchableOptions, searchDeclarationsOf } from './records/search/searchable';
export type { IndexRotationReport } from './records/rotate-indexes';
export type { TableProgress } from './records/scan';
