import { Injectable, NotFoundException, Param, ParseUUIDPipe, type PipeTransform } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { Repository } from 'typeorm';
import { Customer } from './customer.entity';

@Injectable()
class KnownCustomerPipe implements PipeTransform<string> {
  constructor(@InjectRepository(Customer) private readonly customers: Repository<Customer>) {}

  async transform(given: string): Promise<string> {
    const id = given.toLowerCase();
    if (!(await this.customers.existsBy({ id }))) throw new NotFoundException('There is no such customer.');
    return id;
  }
}

/** The route's `:id`, which must be that of a customer. */
export const CustomerId = (): ParameterDecorator => Param('id', ParseUUIDPipe, KnownCustomerPipe);
