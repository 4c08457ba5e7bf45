import type { ErasureNotice, ErasureReceipt } from '../core';
import { recognizeAcrossCopies } from '../support/process-wide';

/**
 * Reaches the handlers and sagas of the instance that erased, for cleaning projections and caches. It names the
 * subject, so it is never given to a publisher.
 */
export class SubjectErasedEvent implements ErasureNotice {
  /** The id as it was given to `eraseSubject`. Absent for `deleteKey` and for a replay. */
  readonly subjectId?: string;
  readonly keyIds: readonly string[];
  readonly receipt: ErasureReceipt;

  constructor({ subjectId, keyIds, receipt }: ErasureNotice) {
    this.subjectId = subjectId;
    this.keyIds = keyIds;
    this.receipt = receipt;
  }
}

// A handler or a saga in a shared package may have this class from another copy. The bus matches events by this id.
recognizeAcrossCopies(SubjectErasedEvent, 'SubjectErasedEvent');
Reflect.defineMetadata('__event__', { id: 'nestjs-gdpr.SubjectErasedEvent' }, SubjectErasedEvent);
