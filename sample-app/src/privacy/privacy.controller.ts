import { Controller, Delete, Get, StreamableFile } from '@nestjs/common';
import { KeyService, type LedgerVerification, SubjectExporter } from 'nestjs-gdpr';
import { CustomerId } from '../customers/customer-id';
import { CustomerProjection } from '../customers/customer.projection';
import { type Proof, Receipts } from './receipts';

@Controller()
export class PrivacyController {
  constructor(
    private readonly keys: KeyService,
    private readonly exporter: SubjectExporter,
    private readonly projection: CustomerProjection,
    private readonly receipts: Receipts,
  ) {}

  @Delete('customers/:id')
  async erase(@CustomerId() id: string): Promise<Proof> {
    const receipt = await this.projection.inTurn(() =>
      this.keys.eraseSubject(id, { reason: 'Requested by the customer' }),
    );
    await this.receipts.keep(id, receipt);
    return { receipt, ledger: await this.keys.verifyLedger(receipt) };
  }

  @Get('customers/:id/receipt')
  receipt(@CustomerId() id: string): Promise<Proof> {
    return this.receipts.proofFor(id);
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
