import { Column, DataSource, Entity, Like, PrimaryColumn } from 'typeorm';
import { expect, it, onTestFinished } from 'vitest';
import { DataSubjectId, PersonalData } from '../../../lib/core';
import { protectDataSource, Searchable } from '../../../lib/typeorm';
import { createDatabase, describeOnEach } from '../../support/databases';
import { kitOn } from '../../support/kit';

@Entity('account')
class Account {
  @PrimaryColumn('bigint') id: string;
  @Column('text') @DataSubjectId() owner: string;
  @Column('text') @PersonalData() @Searchable() name: string;
}

describeOnEach('a search by primary keys that the driver rounds', (dialect) => {
  it('finds, sorts and deletes the row itself, and not its neighbour', async () => {
    const database = await createDatabase(dialect);
    const rounding = { parseInt8: true, supportBigNumbers: false, bigNumberStrings: false };
    const source = new DataSource({
      ...database.options,
      ...rounding,
      entities: [Account],
      synchronize: true,
    });
    await protectDataSource(source, kitOn().encrypter).initialize();
    onTestFinished(async () => {
      await source.destroy();
      await database.drop();
    });
    const accounts = source.getRepository(Account);
    await accounts.insert([
      { id: '9007199254740992', owner: 'y', name: 'Young' },
      { id: '9007199254740993', owner: 'b', name: 'Baker' },
      { id: '-1234567890123456789', owner: 'a', name: 'Adams' },
    ]);
    // TypeORM would merge the entities whose keys round alike.
    const owners = async (where: object) => {
      const query = accounts.createQueryBuilder('a').select('a.owner', 'owner').where(where);
      return (await query.orderBy('a.name').getRawMany()).map(({ owner }) => owner);
    };
    expect(await owners({ name: 'Baker' })).toEqual(['b']);
    expect(await owners({ name: Like('%') })).toEqual(['a', 'b', 'y']);
    expect((await accounts.delete({ name: 'Baker' })).affected).toBe(1);
    expect(await owners({})).toEqual(['a', 'y']);
  });
});
