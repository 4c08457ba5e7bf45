import { Controller, Delete, Get, StreamableFile } from '@nestjs/common';
import { type ErasureReceipt, KeyService, type LedgerVerification, SubjectExporter } from 'nestjs-gdpr';
import { CustomerId } from './customer-id';
import { CustomerProjection } from './customer.projection';

@Controller()
export class PrivacyController {
  constructor(
    private readonly keys: KeyService,
    private readonly exporter: SubjectExporter,
    private readonly projection: CustomerProjection,
  ) {}

  @Delete('customers/:id')
  async erase(@CustomerId() id: string): Promise<{ receipt: ErasureReceipt; ledger: LedgerVerification }> {
    const receipt = await this.projection.inTurn(() =>
      this.keys.eraseSubject(id, { reason: 'Requested by the customer' }),
    );
    return { receipt, ledger: await this.keys.verifyLedger(receipt) };
  }

  @Get('customers/:id/export')
  async download(@CustomerId() id: string): Promise<StreamableFile> {
    return new StreamableFile(await this.exporter.exportSubjectAsJson(id), {
      type: 'application/json',
      disposition: 'attachment; filename="my-data.json"',
    });
  }

  @Get('ledger')
  ledger(): Promise<LedgerVerification> {
    return this.keys.verifyLedger();
  }
}
