import { Injectable, NotFoundException } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { type ErasureReceipt, KeyService, type LedgerVerification } from 'nestjs-gdpr';
import { Repository } from 'typeorm';
import { StoredReceipt } from './receipt.entity';

export interface Proof {
  readonly receipt: ErasureReceipt;
  readonly ledger: LedgerVerification;
}

/** Keeps receipts outside the key store, where they also show a ledger that has been cut off or rewritten. */
@Injectable()
export class Receipts {
  constructor(
    @InjectRepository(StoredReceipt) private readonly stored: Repository<StoredReceipt>,
    private readonly keys: KeyService,
  ) {
    // With a name, the listener also hears of erasures by a sweep, by the command and by other instances.
    keys.onErased(
      async ({ keyIds: [customerId], receipt }) => {
        if (customerId !== undefined && !receipt.expired) await this.keep(customerId, receipt);
      },
      { name: 'receipts' },
    );
  }

  /** The first receipt is the one that counts. */
  async keep(customerId: string, receipt: ErasureReceipt): Promise<void> {
    await this.stored.createQueryBuilder().insert().values({ customerId, receipt }).orIgnore().execute();
  }

  async proofFor(customerId: string): Promise<Proof> {
    const found = await this.stored.findOneBy({ customerId });
    if (!found) throw new NotFoundException('No receipt has arrived for this customer.');
    return { receipt: found.receipt, ledger: await this.keys.verifyLedger(found.receipt) };
  }
}
