import { recognizeAcrossCopies } from '../support/process-wide';

/** The stable code of each failure. `docs/errors.md` gives the cause and the fix for each. */
export const ErrorCode = {
  InvalidOption: 'GDPR-4001',
  MisplacedDecorator: 'GDPR-4002',
  UnknownParameterProperty: 'GDPR-4003',
  StandardDecorators: 'GDPR-4004',
  NoSubjectDeclared: 'GDPR-4005',
  MissingPeer: 'GDPR-4006',
  UnknownClass: 'GDPR-4007',
  AmbiguousErasure: 'GDPR-4008',
  NoEngine: 'GDPR-4009',
  NotInAxonMode: 'GDPR-4010',
  UnprotectedDataSource: 'GDPR-4101',
  UnfitColumn: 'GDPR-4102',
  RefusedQuery: 'GDPR-4103',
  UnsupportedFramework: 'GDPR-4104',
  UnfitForErasure: 'GDPR-4125',
  UnknownMethod: 'GDPR-4130',
  SerializerDefeatsProtection: 'GDPR-4131',
  UnprotectedWayOut: 'GDPR-4135',
  KeyStoreUnavailable: 'GDPR-5001',
  KeyNotFound: 'GDPR-5002',
  WrongMasterKey: 'GDPR-5003',
  KeyStoreDamaged: 'GDPR-5004',
  KeyStoreMisconfigured: 'GDPR-5005',
  InvalidLedgerRecord: 'GDPR-5006',
  ErasureIncomplete: 'GDPR-5007',
  KeyStoreWentBack: 'GDPR-5008',
  ReplayUnfinished: 'GDPR-5010',
  UnwrappedKey: 'GDPR-5015',
  InvalidSubjectId: 'GDPR-6001',
  UnsupportedValue: 'GDPR-6002',
  BadCiphertext: 'GDPR-6003',
  SubjectErased: 'GDPR-6004',
  PlaintextFound: 'GDPR-6005',
  LimitExceeded: 'GDPR-6006',
  NotWritable: 'GDPR-6007',
  SharedBetweenSubjects: 'GDPR-6008',
  SerializationFailed: 'GDPR-6009',
  TooLongForColumn: 'GDPR-6010',
  EventNotDelivered: 'GDPR-6011',
  InvalidFile: 'GDPR-6012',
  AmbiguousKeyId: 'GDPR-6013',
  NoPersonalData: 'GDPR-6025',
  SubjectRestricted: 'GDPR-6030',
  SubjectHeld: 'GDPR-6031',
  InvalidRetentionDate: 'GDPR-6035',
  MissingLayer: 'GDPR-6050',
  FormatNotAllowed: 'GDPR-6055',
} as const;

/** One of the codes in {@link ErrorCode}. */
export type ErrorCode = (typeof ErrorCode)[keyof typeof ErrorCode];

/** The base of every exception of this library. No message holds a value, a key or a subject id. */
export class GdprException extends Error {
  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: { cause?: unknown },
  ) {
    super(`${code}: ${message}`, options);
    this.name = new.target.name;
  }
}

/** The code or the set-up is wrong. Trying again does not help. */
export class ConfigurationException extends GdprException {}

/** One record is wrong. Others can still be processed. */
export class DataException extends GdprException {}

/** New personal data was written for a subject who has been erased. */
export class SubjectErasedException extends DataException {
  constructor(message: string) {
    super(ErrorCode.SubjectErased, message);
  }
}

/** New personal data was written for a subject whose data is restricted. */
export class SubjectRestrictedException extends DataException {
  constructor(message: string) {
    super(ErrorCode.SubjectRestricted, message);
  }
}

/** An erasure was asked for while the subject is under a hold. Nothing was destroyed. */
export class SubjectHeldException extends DataException {
  constructor(message: string) {
    super(ErrorCode.SubjectHeld, message);
  }
}

/** The key store cannot answer. Not a `DataException`: code that skips bad records must not skip these. */
export class KeyStoreUnavailableException extends GdprException {}

const KINDS = {
  GdprException,
  ConfigurationException,
  DataException,
  SubjectErasedException,
  SubjectRestrictedException,
  SubjectHeldException,
  KeyStoreUnavailableException,
};
for (const [name, type] of Object.entries(KINDS)) recognizeAcrossCopies(type, name);
