import { ConflictException, NotFoundException } from '@nestjs/common';
import { CommandHandler, EventBus, type ICommandHandler } from '@nestjs/cqrs';
import { InjectRepository } from '@nestjs/typeorm';
import { FieldEncrypter } from 'nestjs-gdpr';
import { loadAggregate } from 'nestjs-gdpr/cqrs';
import { Repository } from 'typeorm';
import { EventStore } from '../event-store/event-store';
import { CustomerAccount } from './customer.aggregate';
import { Customer } from './customer.entity';
import { CustomerProjection } from './customer.projection';
import type { RegistrationDto } from './dtos';
import type { Plan } from './events';

export class RegisterCustomer {
  constructor(
    readonly id: string,
    readonly registration: RegistrationDto,
  ) {}
}

export class ChangePlan {
  constructor(
    readonly id: string,
    readonly plan: Plan,
  ) {}
}

@CommandHandler(RegisterCustomer)
export class RegisterCustomerHandler implements ICommandHandler<RegisterCustomer> {
  constructor(
    @InjectRepository(Customer) private readonly customers: Repository<Customer>,
    private readonly projection: CustomerProjection,
    private readonly bus: EventBus,
  ) {}

  execute({ id, registration }: RegisterCustomer): Promise<void> {
    return this.projection.inTurn(async () => {
      const account = new CustomerAccount(id);
      account.register(registration);
      const events = account.getUncommittedEvents();
      if (!(await this.projection.claim(id, events))) {
        const message = 'That customer or e-mail address is already registered.';
        throw new ConflictException({
          statusCode: 409,
          error: 'Conflict',
          message,
          fields: { email: message },
        });
      }
      try {
        // Unlike commit(), this can be awaited.
        await this.bus.publishAll(events);
      } catch (error) {
        await this.customers.delete({ id });
        throw error;
      }
    });
  }
}

@CommandHandler(ChangePlan)
export class ChangePlanHandler implements ICommandHandler<ChangePlan> {
  constructor(
    private readonly events: EventStore,
    private readonly encrypter: FieldEncrypter,
    private readonly projection: CustomerProjection,
    private readonly bus: EventBus,
  ) {}

  execute({ id, plan }: ChangePlan): Promise<void> {
    return this.projection.inTurn(async () => {
      const account = await loadAggregate(
        new CustomerAccount(id),
        await this.events.historyOf(id),
        this.encrypter,
      );
      if (!account.exists) throw new NotFoundException('There is no such customer.');
      account.changePlan(plan);
      await this.bus.publishAll(account.getUncommittedEvents());
    });
  }
}
