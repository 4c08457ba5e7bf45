import { DataSubjectId, PersonalData } from 'nestjs-gdpr';
import { BlindIndex } from 'nestjs-gdpr/typeorm';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { Role } from './role.js';

@Entity('account')
export class User {
  @PrimaryColumn() @DataSubjectId() id: string;
  @Column('text', { unique: true }) @PersonalData() @BlindIndex() email: string;
  // Only the whole program tells that this is a string.
  @Column() role: Role;
}
