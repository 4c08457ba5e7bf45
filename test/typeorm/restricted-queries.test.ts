import { Column, Entity, ManyToOne, Not, OneToMany, PrimaryColumn, ViewColumn, ViewEntity } from 'typeorm';
import { beforeEach, expect, it } from 'vitest';
import { DataSubjectId, PersonalData, replacedFieldsOf } from '../../lib/core';
import { BlindIndex } from '../../lib/typeorm';
import { describeOnEach } from '../support/databases';
import { listOf } from '../support/kit';
import { useProtectedSource } from '../support/protected-source';

@Entity()
class Reader {
  @PrimaryColumn('int') @DataSubjectId() id: number;
  @Column('text') @PersonalData() @BlindIndex() town: string;
  @Column('text', { nullable: true }) @PersonalData({ rollout: 'migrate' }) @BlindIndex() login: string;
  @OneToMany(() => Loan, (loan) => loan.reader) loans: Loan[];
}

@Entity()
class Loan {
  @PrimaryColumn('int') id: number;
  @ManyToOne(() => Reader, (reader) => reader.loans) reader: Reader;
}

@ViewEntity({ expression: (source) => source.createQueryBuilder().select('r.*').from(Reader, 'r') })
class ReaderView {
  @ViewColumn() @DataSubjectId() id: number;
  @Column('text') @PersonalData() @BlindIndex({ name: 'reader.townIndex' }) town: string;
}

const town = 'Canary Bay';

describeOnEach('queries that meet a restricted value', (dialect) => {
  const db = useProtectedSource(
    dialect,
    [Reader, Loan, ReaderView],
    dialect === 'sqlite' ? {} : { poolSize: 1 },
  );
  const readers = () => db.repository(Reader);
  const idsOf = (rows) => rows.map(({ id }) => id).sort();

  beforeEach(async () => {
    await readers().insert([1, 2, 3].map((id) => ({ id, town })));
    await db.repository(Loan).insert([1, 2, 3].map((id) => ({ id, reader: { id } })));
    await db.kit.keys.restrict(1);
  });

  it('leave it out of joins, pages, subqueries, views and transactions, on one connection', async () => {
    const [page, total] = await readers().findAndCount({
      where: { town },
      relations: { loans: true },
      order: { id: 'ASC' },
      take: 1,
    });
    expect([idsOf(page), total]).toEqual([[2], 2]);
    expect(idsOf(await db.repository(Loan).findBy({ reader: { town } }))).toEqual([2, 3]);
    const inTown = readers().createQueryBuilder('r').select('r.id').where('r.town = :town').getQuery();
    const loans = db.repository(Loan).createQueryBuilder('l');
    expect(idsOf(await loans.where(`l.id IN (${inTown})`, { town }).getMany())).toEqual([2, 3]);
    expect(idsOf(await db.repository(ReaderView).findBy({ town }))).toEqual([2, 3]);
    expect(await db.source.transaction((manager) => manager.countBy(Reader, { town: Not('x') }))).toBe(2);
    expect(await Promise.all([1, 2, 3].map(() => readers().countBy({ town })))).toEqual([2, 2, 2]);
    expect((await readers().update({ town }, { town: 'Canary Hill' })).affected).toBe(2);
  });

  it('give NULL for a comparison that is no filter', async () => {
    const rows = await readers()
      .createQueryBuilder('r')
      .select(`CASE WHEN r.town = :town THEN 'yes' WHEN r.town <> :town THEN 'no' END`, 'answer')
      .setParameters({ town })
      .orderBy('r.id')
      .getRawMany();
    expect(rows.map(({ answer }) => answer)).toEqual([null, 'yes', 'yes']);
  });

  it('withhold a value that is still clear in a rollout', async () => {
    db.allowsCanaries = true;
    await db.source.query(`UPDATE reader SET login = 'ada'`);
    expect([
      idsOf(await readers().findBy({ login: 'ada' })),
      await readers().countBy({ login: Not('x') }),
    ]).toEqual([[2, 3], 2]);
    const reader = await readers().findOneBy({ id: 1 });
    expect([reader.login, replacedFieldsOf(reader).login]).toEqual(['', 'restricted']);
    await db.kit.keys.unrestrict(1);
    await readers().save(reader);
    expect(await readers().countBy({ login: 'ada' })).toBe(3);
  });

  it('give entities that can be encrypted for a response or a cache', async () => {
    const { encrypter, keys } = db.kit;
    const copies = await encrypter.encrypt(await readers().find(), { copy: true });
    await keys.unrestrict(1);
    expect((await encrypter.decrypt(copies)).map((reader) => reader.town)).toEqual([town, town, town]);
  });

  if (dialect === 'sqlite') {
    it('check more rows than one page has', async () => {
      const ids = Array.from({ length: 2600 }, (_none, at) => at + 4);
      await readers().insert(ids.map((id) => ({ id, town })));
      await db.kit.keys.restrict(ids.at(-1));
      expect(await readers().countBy({ town })).toBe(2601);
    });

    it('follow the restrictions that a replay puts back after a restore', async () => {
      const { inner } = db.shared;
      const backup = { rows: new Map(inner.rows), ledger: [...inner.ledger] };
      await db.kit.keys.restrict(2);
      expect(await readers().countBy({ town: Not('x') })).toBe(1);
      const records = await listOf(db.kit.keys.exportLedger());
      await db.kit.engine.close();
      Object.assign(inner, backup);
      await db.restart().keys.replayErasures(records);
      expect([await readers().countBy({ town }), await readers().countBy({ town: Not('x') })]).toEqual([
        1, 1,
      ]);
    });
  }
});
