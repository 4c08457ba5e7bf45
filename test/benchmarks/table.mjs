import { Column, DataSource, Entity, PrimaryColumn } from 'typeorm';
import { FIELDS } from './people.mjs';

/** Makes `Row` the entity of a new table with a UUID and the five fields, on a data source of its own. */
export function openTable(url, name, Row, transformer) {
  PrimaryColumn('uuid')(Row.prototype, 'id');
  for (const field of FIELDS) Column('text', { transformer })(Row.prototype, field);
  Entity(name)(Row);
  return new DataSource({ type: 'postgres', url, entities: [Row], synchronize: true }).initialize();
}
