import { EventsHandler, type IEventHandler } from '@nestjs/cqrs';
import { FieldEncrypter } from 'nestjs-gdpr';
import pLimit from 'p-limit';
import { DataSource, type EntityManager } from 'typeorm';
import { EventStore } from '../event-store/event-store';
import { Customer } from './customer.entity';
import { type CustomerEvent, CustomerRegistered, PlanChanged } from './events';

/** Keeps the customers table in step with the events. It sees clear events, and writes clear entities. */
@EventsHandler(CustomerRegistered, PlanChanged)
export class CustomerProjection implements IEventHandler<CustomerEvent> {
  private readonly oneAtATime = pLimit(1);
  private pending: CustomerEvent[] = [];

  constructor(
    private readonly dataSource: DataSource,
    private readonly events: EventStore,
    private readonly encrypter: FieldEncrypter,
  ) {}

  handle(event: CustomerEvent): void {
    this.pending.push(event);
  }

  /** Runs one command at a time, and projects its events before it returns, so that the next one can rely on them. */
  inTurn<T>(command: () => Promise<T>): Promise<T> {
    return this.oneAtATime(async () => {
      const result = await command();
      await project(this.dataSource.manager, this.pending.splice(0));
      return result;
    });
  }

  /** Returns the number of events. Those of an erased customer replay with their replacement values. */
  rebuild(): Promise<number> {
    return this.inTurn(() =>
      this.dataSource.transaction(async (manager) => {
        let replayed = 0;
        await manager.createQueryBuilder().delete().from(Customer).execute();
        for await (const page of this.events.pages(manager)) {
          await project(manager, await this.encrypter.decrypt(page));
          replayed += page.length;
        }
        return replayed;
      }),
    );
  }
}

async function project(manager: EntityManager, events: readonly CustomerEvent[]): Promise<void> {
  let number = await manager.count(Customer);
  for (const event of events) {
    const { customerId: id, ...fields } = event;
    if (event instanceof CustomerRegistered)
      await manager.insert(Customer, { id, number: ++number, ...fields });
    else await manager.update(Customer, { id }, fields);
  }
}
