import type { GdprConfig } from 'nestjs-gdpr';
import { DataSource } from 'typeorm';
import { applicationDatabase, engine } from './environment';
import { eventsAsSource } from './event-store/event-store';

const dataSource = new DataSource(applicationDatabase());

export default {
  engine: engine(),
  dataSources: [dataSource],
  sources: [eventsAsSource(dataSource)],
} satisfies GdprConfig;
