import { EventsHandler, type IEventHandler } from '@nestjs/cqrs';
import { FieldEncrypter, KeyService } from 'nestjs-gdpr';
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
    private readonly keys: KeyService,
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

  /**
   * Adds a new customer's row ahead of their events, unless the id or the address is taken. A look-up would miss a
   * restricted customer, so the unique constraint on the blind index decides.
   */
  async claim(id: string, events: readonly CustomerEvent[]): Promise<boolean> {
    const { manager } = this.dataSource;
    if (await manager.existsBy(Customer, { id })) return false;
    await project(manager, events);
    return manager.existsBy(Customer, { id });
  }

  /** Returns the number of events. Those of an erased customer replay with their replacement values. */
  rebuild(): Promise<number> {
    const replay = (): Promise<number> => this.dataSource.transaction((manager) => this.replay(manager));
    // Without this access, a restricted customer's replacements would be stored as their data.
    return this.inTurn(() =>
      this.keys.withAccess('Rebuilding the customers table', replay, { writes: true }),
    );
  }

  private async replay(manager: EntityManager): Promise<number> {
    let replayed = 0;
    await manager.createQueryBuilder().delete().from(Customer).execute();
    for await (const page of this.events.pages(manager)) {
      await project(manager, await this.encrypter.decrypt(page));
      replayed += page.length;
    }
    return replayed;
  }
}

async function project(manager: EntityManager, events: readonly CustomerEvent[]): Promise<void> {
  let number = await manager.count(Customer);
  for (const event of events) {
    const { customerId: id, ...fields } = event;
    if (event instanceof CustomerRegistered)
      await manager
        .createQueryBuilder()
        .insert()
        .into(Customer)
        .values({ id, number: ++number, ...fields })
        .orIgnore()
        .execute();
    else await manager.update(Customer, { id }, fields);
  }
}
