import { ChildEntity, Column, Entity, Index, PrimaryGeneratedColumn, TableInheritance } from 'typeorm';
import { expect, it } from 'vitest';
import { DataSubjectId, PersonalData, SerializedPersonalData } from '../../../lib/core';
import { BlindIndex } from '../../../lib/typeorm';
import { describeOnEach } from '../../support/databases';
import { adopt, entityOf, pendingIn } from './adoption';

const id = () => [PrimaryGeneratedColumn(), DataSubjectId()];
const prepared = () => PersonalData({ rollout: 'prepare' });

describeOnEach('a written migration', (dialect) => {
  async function migrated(before: any[], row: object, after: any[], table = 'account') {
    const { write, old } = await adopt(dialect, before);
    await old.manager.insert(before.at(-1), structuredClone(row));
    const stored = await old.query(`SELECT * FROM ${old.driver.escape(table)}`);
    const { source, plan } = await write(after);
    await source.runMigrations();
    expect(await old.manager.find(before.at(-1))).toMatchObject([row]);
    expect(await old.query(`SELECT * FROM ${old.driver.escape(table)}`)).toMatchObject(stored);
    return { old, source, plan };
  }

  it('reaches embedded objects and single-table children, under odd names', async () => {
    const table = 'Old accounts';
    const family = (isNew: boolean) => {
      const column = (options = {}) => Column(isNew ? 'text' : 'varchar', { nullable: true, ...options });
      const secret = () => (isNew ? [prepared(), BlindIndex()] : []);
      const Address = entityOf({ street: [column({ name: 'street no' }), Index('by street'), ...secret()] });
      const Parent = entityOf(
        { id: id(), home: [Column(() => Address)] },
        Entity(table),
        TableInheritance({ column: { type: 'varchar', name: 'kind' } }),
      );
      class Seller extends Parent {}
      for (const decorate of [column({ unique: true }), ...secret()]) decorate(Seller.prototype, 'iban');
      ChildEntity()(Seller);
      return [Parent, Seller];
    };
    const [before, row] = [family(false), { home: { street: 'Elm 1' }, iban: 'CH1' }];
    const { source, old } = await migrated(before, row, family(true), table);
    expect(await pendingIn(source)).toEqual([]);
    await expect(old.manager.insert(before[1], row)).rejects.toThrow(/unique|duplicate/i);
  });

  it('adds the storage of a serialized property, and keeps its old column', async () => {
    const Old = entityOf({ id: id(), visits: [Column('int', { nullable: true })] }, Entity('account'));
    const New = entityOf(
      { id: id(), visits: [SerializedPersonalData()], visitsEncrypted: [Column('text', { nullable: true })] },
      Entity('account'),
    );
    const { plan } = await migrated([Old], { visits: 3 }, [New]);
    expect(plan.warnings.join()).toContain('account.visits is in no entity');
  });

  if (dialect !== 'sqlite') {
    it('turns an enum and a date into text, and does not turn them back', async () => {
      const gender = Column('enum', { enum: ['f', 'm'], default: 'f' });
      const Old = entityOf({ id: id(), gender: [gender], born: [Column('date')] }, Entity('account'));
      const text = () => [Column('text'), prepared()];
      const New = entityOf({ id: id(), gender: text(), born: text() }, Entity('account'));
      const { write, old } = await adopt(dialect, [Old]);
      await old.manager.insert(Old, { gender: 'm', born: '1984-05-06' });
      const { source } = await write([New]);
      await source.runMigrations();
      await old.manager.insert(Old, { born: '1990-01-02' });
      expect(await old.query('SELECT gender, born FROM account ORDER BY id')).toEqual([
        { gender: 'm', born: '1984-05-06' },
        { gender: 'f', born: '1990-01-02' },
      ]);
      expect(await pendingIn(source)).toEqual([]);
      await expect(source.undoLastMigration()).rejects.toThrow('cannot be turned back');
    });
  }

  if (dialect === 'postgres') {
    it('widens an array and keeps its empty default', async () => {
      const tags = (type, options = {}) => Column(type, { array: true, default: '{}', ...options });
      const Old = entityOf({ id: id(), tags: [tags('varchar', { length: 9 })] }, Entity('account'));
      const New = entityOf({ id: id(), tags: [tags('text'), prepared()] }, Entity('account'));
      expect(await pendingIn((await migrated([Old], { tags: ['a', 'b'] }, [New])).source)).toEqual([]);
    });
  }
});
