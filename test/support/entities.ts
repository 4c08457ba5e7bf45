import {
  BaseEntity,
  Column,
  DeleteDateColumn,
  Entity,
  JoinColumn,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  UpdateDateColumn,
  VersionColumn,
} from 'typeorm';
import { DataSubjectId, PersonalData } from '../../lib/core';
import { BlindIndex } from '../../lib/typeorm';

@Entity('customer')
export class Customer extends BaseEntity {
  @PrimaryGeneratedColumn('uuid') @DataSubjectId() id: string;
  @Column('text') @PersonalData({ replacement: '[erased]' }) name: string;
  @Column('text', { nullable: true }) @PersonalData() city: string;
  @Column('varchar', { nullable: true, unique: true }) code: string;
  @Column('integer', { default: 0 }) rank: number;
  @DeleteDateColumn() deletedAt: Date;
  @OneToMany(() => Purchase, (purchase) => purchase.customer, { cascade: true }) purchases: any[];
}

@Entity('purchase')
export class Purchase {
  @PrimaryGeneratedColumn() id: number;
  @ManyToOne(() => Customer, (customer) => customer.purchases, { cascade: ['insert'] })
  @JoinColumn({ name: 'customer_id' })
  @DataSubjectId()
  customer: any;
  @Column('text', { nullable: true }) @PersonalData() address: string;
}

@Entity('account')
export class Account {
  @PrimaryColumn('varchar') @DataSubjectId() id: string;
  @Column('text', { nullable: true, unique: true })
  @PersonalData({ replacement: '[erased]' })
  @BlindIndex({ normalize: true })
  email: string;
  @Column('text', { nullable: true }) @PersonalData() @BlindIndex() nick: string;
  @VersionColumn({ default: 1 }) version: number;
  @UpdateDateColumn() updatedAt: Date;
}
