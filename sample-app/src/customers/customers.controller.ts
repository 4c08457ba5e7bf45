import { Body, Controller, Get, HttpCode, Post, Put, Query, Res, UseInterceptors } from '@nestjs/common';
import { CommandBus } from '@nestjs/cqrs';
import { InjectRepository } from '@nestjs/typeorm';
import type { Response } from 'express';
import { DecryptInterceptor } from 'nestjs-gdpr';
import { randomUUID } from 'node:crypto';
import { Repository } from 'typeorm';
import { EventStore } from '../event-store/event-store';
import { ChangePlan, RegisterCustomer } from './commands';
import { CustomerId } from './customer-id';
import { Customer } from './customer.entity';
import { CustomerProjection } from './customer.projection';
import { PlanDto, RegistrationDto, SearchDto } from './dtos';
import type { CustomerEvent } from './events';
import { findCustomers } from './find-customers';

@Controller()
export class CustomersController {
  constructor(
    @InjectRepository(Customer) private readonly customers: Repository<Customer>,
    private readonly commands: CommandBus,
    private readonly events: EventStore,
    private readonly projection: CustomerProjection,
  ) {}

  @Get('customers')
  async list(@Query() query: SearchDto, @Res({ passthrough: true }) response: Response): Promise<Customer[]> {
    const [customers, total] = await findCustomers(this.customers, query);
    response.setHeader('X-Total-Count', total);
    return customers;
  }

  @Post('customers')
  async register(@Body() registration: RegistrationDto): Promise<Customer> {
    const id = randomUUID();
    await this.commands.execute(new RegisterCustomer(id, registration));
    return this.get(id);
  }

  @Get('customers/:id')
  get(@CustomerId() id: string): Promise<Customer> {
    return this.customers.findOneByOrFail({ id });
  }

  @Put('customers/:id/plan')
  async changePlan(@CustomerId() id: string, @Body() { plan }: PlanDto): Promise<Customer> {
    await this.commands.execute(new ChangePlan(id, plan));
    return this.get(id);
  }

  @Get('customers/:id/history')
  @UseInterceptors(DecryptInterceptor)
  history(@CustomerId() id: string): Promise<CustomerEvent[]> {
    return this.events.historyOf(id);
  }

  @Post('projection/rebuild')
  @HttpCode(200)
  async rebuild(): Promise<{ events: number }> {
    return { events: await this.projection.rebuild() };
  }
}
