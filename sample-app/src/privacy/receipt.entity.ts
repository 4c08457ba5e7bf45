import type { ErasureReceipt } from 'nestjs-gdpr';
import { Column, Entity, PrimaryColumn } from 'typeorm';

/** The proof of a customer's erasure. It holds no personal data. */
@Entity('receipts')
export class StoredReceipt {
  @PrimaryColumn('varchar') customerId!: string;
  @Column('simple-json') receipt!: ErasureReceipt;
}
