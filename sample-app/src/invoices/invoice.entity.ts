import { DataSubjectId, PersonalData } from 'nestjs-gdpr';
import { Column, Entity, Index, PrimaryGeneratedColumn } from 'typeorm';

@Entity('invoices')
export class Invoice {
  @PrimaryGeneratedColumn() number!: number;
  @Index() @Column('uuid') @DataSubjectId() customerId!: string;
  @Column({ type: Date }) issuedAt!: Date;

  /** The law wants it kept, so it has a key of its own, which erasure only locks until the ten years are over. */
  @Column('text')
  @PersonalData({
    replacement: '[withheld]',
    retention: { keep: { years: 10 }, from: 'issuedAt', overridesErasure: true },
  })
  billedTo!: string;
}
