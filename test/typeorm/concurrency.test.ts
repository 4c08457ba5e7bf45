import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';
import { expect, it } from 'vitest';
import { DataSubjectId, PersonalData } from '../../lib/core';
import { describeOnEach } from '../support/databases';
import { Customer, Purchase } from '../support/entities';
import { gate } from '../support/kit';
import { useProtectedSource } from '../support/protected-source';

@Entity('visitor')
class Visitor {
  @PrimaryGeneratedColumn() @DataSubjectId() id: number;
  @Column('text', { nullable: true, default: null }) @PersonalData() name: string;
}

const EIGHT = [...Array(8).keys()];

describeOnEach('writes at the same time', (dialect) => {
  const db = useProtectedSource(dialect, [Customer, Purchase, Visitor]);
  const customers = () => db.repository(Customer);

  it('lose nothing when an update fails while it waits for a key', async () => {
    const { id } = await customers().save({ name: 'canary' });
    await db.kit.keys.eraseSubject(id);
    const [asked, released] = [gate(), gate()];
    db.shared.around = (_method, call) => (asked.open(), released.opened.then(call));
    const update = customers()
      .update(id, { name: 'canary late' })
      .catch(({ code }) => code);
    await asked.opened;
    await db.source.query('INSERT INTO visitor (id) VALUES (1)');
    released.open();
    expect([await update, (await db.rows(Visitor)).length]).toEqual(['GDPR-6004', 1]);
  });

  it('share one transaction, with generated subjects and a default', async () => {
    await db.source.transaction((manager) =>
      Promise.all(EIGHT.map((at) => manager.save(Visitor, { name: `canary ${at}` }))),
    );
    expect((await db.repository(Visitor).find()).map(({ name }) => name).sort()).toEqual(
      EIGHT.map((at) => `canary ${at}`),
    );
  });

  it('let a subscriber write after the commit', async () => {
    db.source.subscribers.push({
      afterTransactionCommit: ({ manager }) =>
        db.source.subscribers.pop() && manager.insert(Visitor, { name: 'canary 2' }),
    });
    await db.repository(Visitor).insert({ name: 'canary 1' });
    expect(await db.rows(Visitor)).toHaveLength(2);
  });

  it.each([
    ['different rows', String, 8],
    ['one new row', () => 'same', 1],
  ])('upsert %s', async (_name, codeOf, count) => {
    await Promise.all(EIGHT.map((at) => customers().upsert({ code: codeOf(at), name: 'canary' }, ['code'])));
    expect((await customers().find()).map(({ name }) => name)).toEqual(Array(count).fill('canary'));
  });

  if (dialect === 'postgres') {
    it('take no stronger lock than the update itself', async () => {
      const { id } = await customers().save({ name: 'canary' });
      const inserted = [gate(), gate()];
      const buy = (at: number) =>
        db.source.transaction(async (manager) => {
          await manager.insert(Purchase, { customer: { id } });
          inserted[at].open();
          await inserted[1 - at].opened;
          return (await manager.update(Customer, id, { city: 'canary' })).affected;
        });
      expect(await Promise.all([buy(0), buy(1)])).toEqual([1, 1]);
    });
  }
});
