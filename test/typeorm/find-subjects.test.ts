import { Column, DeleteDateColumn, Entity, ManyToOne, PrimaryColumn } from 'typeorm';
import { beforeEach, expect, it } from 'vitest';
import { DataSubjectId, PersonalData } from '../../lib/core';
import { BlindIndex } from '../../lib/typeorm';
import { findSubjects } from '../../lib/typeorm/find-subjects';
import { describeOnEach } from '../support/databases';
import { useProtectedSource } from '../support/protected-source';

describeOnEach('finding people by a value', (dialect) => {
  class Contact {
    @Column('text') @PersonalData() @BlindIndex() email: string;
  }
  @Entity()
  class Person {
    @PrimaryColumn('int') @DataSubjectId() id: number;
    @Column(() => Contact) contact: Contact;
    @Column('text', { nullable: true }) @PersonalData() name: string;
    @DeleteDateColumn() deleted: Date;
  }
  @Entity()
  class Gift {
    @PrimaryColumn('int') id: number;
    @ManyToOne(() => Person) @DataSubjectId() giver: Person;
    @Column('int') @DataSubjectId({ group: 'taker', prefix: 'taker-' }) taker: number;
    @Column('text') @PersonalData({ group: 'taker' }) @BlindIndex() phone: string;
  }
  const context = useProtectedSource(dialect, [Person, Gift]);
  const find = (type, conditions: object, groups?: string[]) =>
    findSubjects(context.source, type, new Map(Object.entries(conditions)), groups);
  beforeEach(async () => {
    const { manager } = context.source;
    await manager.insert(
      Person,
      [1, 2].map((id) => ({ id, contact: { email: `canary${id}` } })),
    );
    await manager.softDelete(Person, 2);
    await manager.insert(Gift, { id: 9, giver: { id: 1 }, taker: 5, phone: 'canary' });
  });

  it('gives the subject whose value it is, also from a soft-deleted row', async () => {
    expect(await find(Person, { 'contact.email': 'canary2' })).toEqual([2]);
    expect(await find(Person, { 'contact.email': 'canary2', id: '1' })).toEqual([]);
    expect(await find(Person, { 'contact.email': "' OR 1=1 --" })).toEqual([]);
    expect(await find(Gift, { phone: 'canary' })).toEqual([5]);
    expect(await find(Gift, { id: '9' })).toEqual([1]);
  });

  it('refuses what could find the wrong person', async () => {
    await expect(find(Gift, { id: '9' }, ['taker'])).rejects.toThrow('several subjects');
    await expect(find(Person, { id: '1 or so' })).rejects.toThrow('whole number');
    await expect(find(Person, { name: 'x' })).rejects.toThrow('GDPR-4103');
  });
});
