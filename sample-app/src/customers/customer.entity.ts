import { DataSubjectId } from 'nestjs-gdpr';
import { BlindIndex, Searchable } from 'nestjs-gdpr/typeorm';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import type { Plan } from './events';
import { BirthDate, Erasable, Phone } from './personal-fields';

/** The projection. It can be thrown away and rebuilt from the events. */
@Entity('customers')
export class Customer {
  @PrimaryColumn('uuid') @DataSubjectId() id!: string;
  /** The order of registration. */
  @Column('integer') number!: number;
  @Column('text') @Erasable() @Searchable({ collation: 'en' }) name!: string;
  @Column('text', { unique: true }) @Erasable() @BlindIndex({ normalize: true }) email!: string;
  @Column('text', { nullable: true }) @Phone() phone!: string | null;
  @Column('text', { nullable: true }) @BirthDate() born!: string | null;
  @Column('varchar') plan!: Plan;
}
