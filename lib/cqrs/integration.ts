// All that the Nest module may use of this folder. It loads without @nestjs/cqrs.
export { isEventBus } from './bus-seam';
export type { EventProtectionOptions } from './event-options';
export { protectEventBus } from './protect-event-bus';
