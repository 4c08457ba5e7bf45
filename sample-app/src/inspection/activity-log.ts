import { EventsHandler, type IEventHandler } from '@nestjs/cqrs';
import { RedactingLogger } from 'nestjs-gdpr/logging';
import { format } from 'node:util';
import { type CustomerEvent, CustomerRegistered, PlanChanged } from '../customers/events';

const MOST_LINES = 20;

/** Logs each event whole, as careless code does. Erasure cannot reach a log, so the logger takes the personal data out. */
@EventsHandler(CustomerRegistered, PlanChanged)
export class ActivityLog implements IEventHandler<CustomerEvent> {
  /** The latest lines, for the page. A real application would write them to a file or a service. */
  lines: readonly string[] = [];
  private readonly write = (...parts: unknown[]): void => {
    this.lines = [format(...parts), ...this.lines].slice(0, MOST_LINES);
  };
  private readonly logger = new RedactingLogger({ log: this.write, warn: this.write, error: this.write });

  handle(event: CustomerEvent): void {
    this.logger.log('Handled %s: %j', event.constructor.name, event);
  }
}
