import type { INestApplication } from '@nestjs/common';
import { CommandBus } from '@nestjs/cqrs';
import { randomUUID } from 'node:crypto';
import { RegisterCustomer } from './customers/commands';
import type { RegistrationDto } from './customers/dtos';
import { EventStore } from './event-store/event-store';

const INVENTED_CUSTOMERS: RegistrationDto[] = [
  {
    name: 'Ilse Brandvold',
    email: 'ilse@example.com',
    phone: '+1 202 555 0143',
    born: '1984-03-09',
    plan: 'pro',
  },
  {
    name: 'Tomás Okonedo',
    email: 'tomas@example.org',
    phone: '+1 202 555 0177',
    born: '1991-11-23',
    plan: 'free',
  },
  {
    name: 'Mei Halloran',
    email: 'mei@example.net',
    phone: '+1 202 555 0112',
    born: '1978-06-30',
    plan: 'team',
  },
];

export async function seed(app: INestApplication): Promise<void> {
  if (!(await app.get(EventStore).isEmpty())) return;
  for (const customer of INVENTED_CUSTOMERS)
    await app.get(CommandBus).execute(new RegisterCustomer(randomUUID(), customer));
}
