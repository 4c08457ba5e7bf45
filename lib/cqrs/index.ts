import './peers';

export type { EventFailure, EventProtectionOptions } from './event-options';
export { deliverEvents, drainEvents, type EventBusLike, loadAggregate } from './protect-event-bus';
export { SubjectErasedEvent } from './subject-erased.event';
