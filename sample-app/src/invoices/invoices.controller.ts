import { ConflictException, Controller, Get, Post } from '@nestjs/common';
import { KeyService, replacedFieldsOf } from 'nestjs-gdpr';
import { DataSource } from 'typeorm';
import { CustomerId } from '../customers/customer-id';
import { Customer } from '../customers/customer.entity';
import { Invoice } from './invoice.entity';

@Controller('customers/:id/invoices')
export class InvoicesController {
  constructor(
    private readonly dataSource: DataSource,
    private readonly keys: KeyService,
  ) {}

  @Post()
  async issue(@CustomerId() id: string): Promise<Invoice> {
    const { manager } = this.dataSource;
    const customer = await manager.findOneByOrFail(Customer, { id });
    if (replacedFieldsOf(customer).name)
      throw new ConflictException('This customer is erased or restricted.');
    const invoice = manager.create(Invoice, {
      customerId: id,
      issuedAt: new Date(),
      billedTo: customer.name,
    });
    await manager.insert(Invoice, invoice);
    return invoice;
  }

  @Get()
  list(@CustomerId() id: string): Promise<Invoice[]> {
    return this.dataSource.manager.find(Invoice, { where: { customerId: id }, order: { number: 'ASC' } });
  }

  /** A real application would let only its accountants call this. */
  @Get('for-accounting')
  listForAccounting(@CustomerId() id: string): Promise<Invoice[]> {
    return this.keys.withAccess('Tax audit', () => this.list(id));
  }
}
