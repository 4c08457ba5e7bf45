import { Body, Controller, Get, Post, UseInterceptors } from '@nestjs/common';
import { CommandBus } from '@nestjs/cqrs';
import { InjectRepository } from '@nestjs/typeorm';
import { DecryptPipe, EncryptInterceptor, RedactInterceptor } from 'nestjs-gdpr';
import { Repository } from 'typeorm';
import { RegisterCustomer } from './commands';
import { CustomerId } from './customer-id';
import { Customer } from './customer.entity';
import { TransferDto } from './dtos';

/** Routes for other services. */
@Controller('partners')
export class PartnersController {
  constructor(
    @InjectRepository(Customer) private readonly customers: Repository<Customer>,
    private readonly commands: CommandBus,
  ) {}

  /** Analytics gets plans and years of birth, and no names. */
  @Get('statistics')
  @UseInterceptors(RedactInterceptor)
  statistics(): Promise<Customer[]> {
    return this.customers.find({ order: { number: 'ASC' }, take: 1000 });
  }

  /** A service that shares the key store gets ciphertext, so erasure reaches its copy too. */
  @Get('customers/:id')
  @UseInterceptors(EncryptInterceptor)
  handOver(@CustomerId() id: string): Promise<Customer> {
    return this.customers.findOneByOrFail({ id });
  }

  /** It decrypts its input, so it must not echo it. */
  @Post('customers')
  async takeOver(@Body(DecryptPipe) transfer: TransferDto): Promise<void> {
    await this.commands.execute(new RegisterCustomer(transfer.id.toLowerCase(), transfer));
  }
}
