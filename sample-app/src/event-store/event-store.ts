import { Injectable } from '@nestjs/common';
import { EventBus, type IEventPublisher } from '@nestjs/cqrs';
import { JsonSerializer, type PersonalDataSource, SubjectExporter } from 'nestjs-gdpr';
import { deliverEvents } from 'nestjs-gdpr/cqrs';
import { DataSource, type EntityManager, MoreThan } from 'typeorm';
import { type CustomerEvent, CustomerRegistered, PlanChanged } from '../customers/events';
import { StoredEvent } from './stored-event.entity';

const PAGE_SIZE = 500;
const json = new JsonSerializer({ types: [CustomerRegistered, PlanChanged] });

/** The bus's publisher. It does nothing about privacy: the events that it is given are already encrypted. */
@Injectable()
export class EventStore implements IEventPublisher<CustomerEvent> {
  constructor(
    private readonly dataSource: DataSource,
    private readonly bus: EventBus<CustomerEvent>,
    exporter: SubjectExporter,
  ) {
    bus.publisher = this;
    exporter.addSource(eventsAsSource(dataSource));
  }

  publish(event: CustomerEvent): Promise<void> {
    return this.publishAll([event]);
  }

  async publishAll(events: CustomerEvent[]): Promise<void> {
    const rows = events.map((event) => ({ stream: event.customerId, ...json.serialize(event) }));
    await this.dataSource.manager.insert(StoredEvent, rows);
    await deliverEvents(this.bus, events);
  }

  /** One customer's events, still encrypted. */
  historyOf(customerId: string): Promise<CustomerEvent[]> {
    return historyOf(this.dataSource, customerId);
  }

  /** Every event, still encrypted, a page at a time. */
  async *pages(manager: EntityManager): AsyncGenerator<CustomerEvent[]> {
    for (let after = 0; ;) {
      const rows = await manager.find(StoredEvent, {
        where: { position: MoreThan(after) },
        order: { position: 'ASC' },
        take: PAGE_SIZE,
      });
      if (rows.length === 0) return;
      yield rows.map(eventOf);
      after = rows[rows.length - 1].position;
    }
  }

  async isEmpty(): Promise<boolean> {
    return !(await this.dataSource.manager.exists(StoredEvent));
  }
}

/** Brings the log into the answer to an access request. */
export function eventsAsSource(dataSource: DataSource): PersonalDataSource {
  return { name: 'events', read: (customerId) => historyOf(dataSource, customerId) };
}

async function historyOf({ manager }: DataSource, stream: string): Promise<CustomerEvent[]> {
  return (await manager.find(StoredEvent, { where: { stream }, order: { position: 'ASC' } })).map(eventOf);
}

function eventOf(row: StoredEvent): CustomerEvent {
  return json.deserialize(row) as CustomerEvent;
}
