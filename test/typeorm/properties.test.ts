import { instanceToPlain } from 'class-transformer';
import { Column, Entity, EntitySchema, IsNull, ManyToOne, PrimaryColumn } from 'typeorm';
import { expect, it } from 'vitest';
import { DataSubjectId, PersonalData, SerializedPersonalData } from '../../lib/core';
import { BlindIndex, decryptRaw } from '../../lib/typeorm';
import { describeOnEach } from '../support/databases';
import { failureOf } from '../support/kit';
import { useProtectedSource } from '../support/protected-source';

class Phone {
  constructor(readonly digits: string) {}
}
const asDigits = { to: (phone) => phone?.digits, from: (digits) => digits && new Phone(digits) };

class Passport {
  @SerializedPersonalData() issued?: Date;
  @Column('text', { nullable: true }) issuedEncrypted?: string;
}

@Entity('pupil')
class Pupil {
  @PrimaryColumn('integer') @DataSubjectId() id: number;
  @Column('text', { nullable: true }) @PersonalData() @BlindIndex() email: string;
  @Column('text', { nullable: true }) @PersonalData() @BlindIndex({ column: 'nickHash' }) nick: string;
  @Column('varchar', { nullable: true }) nickHash: string;
  @Column('text', { nullable: true, transformer: asDigits }) @PersonalData() @BlindIndex() phone: Phone;
  @SerializedPersonalData() born?: Date;
  @Column('text', { nullable: true }) bornEncrypted?: string;
  @Column(() => Passport) passport: Passport;
}

@Entity('desk')
class Desk {
  @PrimaryColumn('integer') id: number;
  @ManyToOne(() => Pupil) pupil: any;
}

class Caller {
  @DataSubjectId() id: number;
  @PersonalData() @BlindIndex() phone: Phone;
}
const callers = new EntitySchema<any>({
  name: 'Caller',
  target: Caller,
  columns: { id: { type: 'integer', primary: true }, phone: { type: 'text', transformer: asDigits } },
});

describeOnEach('properties that are not their columns', (dialect) => {
  const db = useProtectedSource(dialect, [Pupil, Desk, callers]);
  const pupils = () => db.repository(Pupil);

  it('no index reaches a response, even if it is declared or selected', async () => {
    const saved = await pupils().save(pupils().create({ id: 1, email: 'canary', nick: 'canary' }));
    const all = pupils().metadata.columns.map(({ propertyPath }) => `p.${propertyPath}`);
    const loaded = await pupils().createQueryBuilder('p').select(all).getOne();
    const raw = await decryptRaw(db.source, Pupil, await db.rows(Pupil));
    for (const value of [saved, loaded, await pupils().find(), raw])
      expect(JSON.stringify([value, instanceToPlain(value)])).not.toMatch(/(Index|Hash)":"/);
    expect(loaded.nickHash).toBe((await db.rows(Pupil))[0].nickHash);
  });

  it('a class that a transformer turns into a string is encrypted and found, also in an EntitySchema', async () => {
    const phone = new Phone('canary');
    for (const type of [Pupil, Caller]) {
      await db.repository(type).save({ id: 1, phone });
      expect((await db.repository(type).findOneBy({ phone })).phone).toStrictEqual(phone);
    }
  });

  it('a serialized property goes by its own name', async () => {
    const [born, issued] = [new Date(1), new Date(2)];
    await pupils().save([{ id: 1, born, passport: { issued } }, { id: 2 }]);
    await db.repository(Desk).save({ id: 1, pupil: { id: 1 } });
    const select = { id: true, born: true, passport: { issued: true } };
    expect(await pupils().findOne({ select, where: { id: 1 } })).toEqual({
      id: 1,
      born,
      passport: { issued },
    });
    const [desk] = await db
      .repository(Desk)
      .find({ select: { id: true, pupil: select }, relations: { pupil: true } });
    expect(desk.pupil.born).toEqual(born);
    expect((await pupils().createQueryBuilder('p').select('p.born').where('p.id = 1').getOne()).born).toEqual(
      born,
    );
    expect(await pupils().countBy({ born: IsNull() })).toBe(1);
    expect((await failureOf(pupils().find({ order: { born: 'ASC' } }))).message).toMatch(/4103: Pupil.born /);
  });
});
