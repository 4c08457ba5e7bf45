// All that the Nest module may use of this folder. It loads without @nestjs/cqrs.
export { isEventBus } from './bus-seam';
export type { EventProtectionOptions } from './event-options';
export { drainEvents, type EventBusLike, protectEventBus } from './protect-event-bus';
