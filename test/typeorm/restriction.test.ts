import { Type } from 'class-transformer';
import { Column, Entity, In, Like, Not, PrimaryColumn, VersionColumn } from 'typeorm';
import { beforeEach, describe, expect, it } from 'vitest';
import {
  DataSubjectId,
  DeepPersonalData,
  PersonalData,
  replacedFieldsOf,
  SerializedPersonalData,
} from '../../lib/core';
import { backfill, BlindIndex, checkDataSource, Searchable } from '../../lib/typeorm';
import { describeOnEach } from '../support/databases';
import { failureOf, kitOn } from '../support/kit';
import { useProtectedSource } from '../support/protected-source';

class Address {
  @PersonalData() street: string;
  country: string;
}

class Contact {
  @Column('text', { nullable: true }) @PersonalData() phone: string;
}

@Entity()
class Client {
  @PrimaryColumn('varchar', { length: 20 }) @DataSubjectId() id: string;
  @Column('text', { unique: true }) @PersonalData() @BlindIndex() email: string;
  @Column('text', { nullable: true }) @PersonalData({ replacement: '[hidden]' }) @Searchable() name: string;
  @SerializedPersonalData() born: Date;
  @Column('text', { nullable: true }) bornEncrypted: string;
  @Column('simple-json', { nullable: true }) @DeepPersonalData() @Type(() => Address) address: Address;
  @Column(() => Contact) contact: Contact;
  @Column('varchar', { length: 20, default: 'free' }) plan: string;
  @VersionColumn() version: number;
}

const RESTRICTED = 'GDPR-6030';

const dataOf = (id: string) => ({
  id,
  email: `canary-${id}@example.com`,
  name: `Canary ${id}`,
  born: new Date('1984-05-06'),
  address: { street: `Canary Road ${id}`, country: 'NL' },
  contact: { phone: `canary ${id}` },
});

describeOnEach('a restricted subject', (dialect) => {
  const db = useProtectedSource(dialect, [Client]);
  const clients = () => db.repository(Client);
  const load = (id = 'a') => clients().findOneByOrFail({ id });
  const idsWhere = async (where) =>
    (await clients().find({ where, order: { id: 'ASC' } })).map(({ id }) => id).join('');
  const codeOf = async (work) => (await failureOf(work)).code;
  const { email } = dataOf('a');

  beforeEach(async () => {
    await clients().insert(['a', 'b', 'c'].map(dataOf));
    await db.kit.keys.restrict('a');
  });

  it('reads as replacements, and the entity says why without asking the store', async () => {
    await db.kit.keys.eraseSubject('c');
    const [a, b, c] = await clients().find({ order: { id: 'ASC' } });
    expect(a).toMatchObject({
      ...{ id: 'a', email: '', name: '[hidden]', born: null, plan: 'free', version: 1 },
      ...{ address: { street: '', country: 'NL' }, contact: { phone: '' } },
    });
    db.shared.isDown = true;
    const all = (cause) => ({ email: cause, name: cause, born: cause, address: cause });
    expect([a, b, c].map(replacedFieldsOf)).toEqual([all('restricted'), {}, all('erased')]);
    expect(replacedFieldsOf(a.contact)).toEqual({ phone: 'restricted' });
    db.shared.isDown = false;
    expect(await db.kit.keys.withAccess('audit', () => clients().findOneBy({ email }))).toMatchObject(
      dataOf('a'),
    );
  });

  it('matches no look-up, search, count or condition of a write, until the restriction is lifted', async () => {
    const builder = () => clients().createQueryBuilder('c');
    expect(await idsWhere({ email })).toBe('');
    expect(await idsWhere({ email: In([email, dataOf('b').email]) })).toBe('b');
    expect(await idsWhere([{ email }, { id: 'c' }])).toBe('c');
    expect([await idsWhere({ email: Not(email) }), await idsWhere({ email: Not('x') })]).toEqual([
      'bc',
      'bc',
    ]);
    expect([await idsWhere({ name: Like('%a%') }), await idsWhere({ name: Not('x') })]).toEqual(['bc', 'bc']);
    expect([await idsWhere({ name: '[hidden]' }), await idsWhere({ email: '' })]).toEqual(['', '']);
    expect([await clients().countBy({ email }), await clients().existsBy({ email })]).toEqual([0, false]);
    expect(await builder().where('c.email = :email', { email }).getRawMany()).toEqual([]);
    expect(await builder().where('c.email <> :email', { email: 'x' }).getCount()).toBe(2);
    expect((await clients().update({ email }, { plan: 'paid' })).affected).toBe(0);
    expect((await clients().update({ id: 'a', email }, { name: 'canary' })).affected).toBe(0);
    expect((await clients().delete({ email })).affected).toBe(0);
    expect((await clients().delete({ email: Not(dataOf('b').email) })).affected).toBe(1);

    await db.kit.keys.unrestrict('a');
    expect([await idsWhere({ email }), await idsWhere({ email: Not('x') })]).toEqual(['a', 'ab']);
    expect(await load()).toMatchObject({ ...dataOf('a'), plan: 'free' });
  });

  it('is left out by an instance that did not restrict it', async () => {
    expect(await idsWhere({ email: Not('x') })).toBe('bc');
    await kitOn(db.shared.engine({ maxStalenessMs: 0 })).keys.restrict('b');
    expect([await idsWhere({ email: dataOf('b').email }), await idsWhere({ email: Not('x') })]).toEqual([
      '',
      'c',
    ]);
  });

  it('keeps its unique values', async () => {
    expect((await failureOf(clients().insert({ id: 'd', email }))).name).toBe('QueryFailedError');
  });

  it('takes no new data, and no replacement either', async () => {
    const before = await db.rows(Client);
    for (const name of ['canary new', '[hidden]']) {
      expect(await codeOf(clients().update('a', { name }))).toBe(RESTRICTED);
      expect(await codeOf(clients().update({ plan: 'free' }, { name }))).toBe(RESTRICTED);
      expect(await codeOf(clients().upsert({ id: 'a', email, name }, ['id']))).toBe(RESTRICTED);
    }
    expect(await codeOf(clients().update('a', { id: 'z' }))).toBe(RESTRICTED);
    await clients().save({ id: 'a', email: '', name: '[hidden]' });
    expect(await db.rows(Client)).toEqual(before);
  });

  describe.each(['during the restriction', 'after it'])(
    'an entity that was loaded meanwhile, %s,',
    (when) => {
      const loadAndLift = async () => {
        const loaded = await load();
        if (when === 'after it') await db.kit.keys.unrestrict('a');
        return loaded;
      };
      const stored = () => db.kit.keys.withAccess('test', load);

      it('keeps the ciphertext however it is saved', async () => {
        const loaded = await loadAndLift();
        await clients().save(loaded);
        expect((await stored()).version).toBe(1);
        await clients().save(Object.assign(loaded, { plan: 'one' }));
        await clients().save(Object.assign(loaded, { plan: 'two' }));
        await clients().save({ ...loaded, contact: { ...loaded.contact }, plan: 'spread' });
        await clients().save(clients().create(loaded));
        await clients().save(await clients().preload(loaded));
        await clients().save(clients().merge(loaded, { plan: 'merged' }));
        await clients().update('a', { ...loaded, plan: 'updated' });
        expect(await stored()).toMatchObject({ ...dataOf('a'), plan: 'updated' });
      });

      it('is refused where replacements would be written with the rest', async () => {
        const loaded = await loadAndLift();
        expect(await codeOf(clients().upsert(loaded, ['id']))).toBe(RESTRICTED);
        expect(await codeOf(clients().insert({ ...loaded, id: 'z' }))).toBe(RESTRICTED);
        loaded.address.country = 'BE';
        expect(await codeOf(clients().save(loaded))).toBe(RESTRICTED);
        expect(await stored()).toMatchObject(dataOf('a'));
      });
    },
  );

  it('takes the new values of such an entity once the restriction is lifted', async () => {
    const loaded = await load();
    await db.kit.keys.unrestrict('a');
    await clients().save(clients().merge(loaded, { email: 'canary-new', name: null }));
    expect(await load()).toMatchObject({ ...dataOf('a'), email: 'canary-new', name: null });
    expect(replacedFieldsOf(loaded)).toEqual({ born: 'restricted', address: 'restricted' });
  });

  it('can be rebuilt inside withAccess, but only with writes', async () => {
    const rebuild = async () => {
      const client = await load();
      await clients().upsert({ ...client, name: 'Canary rebuilt' }, ['id']);
    };
    expect(await codeOf(db.kit.keys.withAccess('rebuild', rebuild))).toBe(RESTRICTED);
    await db.kit.keys.withAccess('rebuild', rebuild, { writes: true });
    expect((await load()).name).toBe('[hidden]');
    await db.kit.keys.unrestrict('a');
    expect(await load()).toMatchObject({ ...dataOf('a'), name: 'Canary rebuilt' });
  });

  it('loses nothing to a backfill, in either direction, and passes the check', async () => {
    db.allowsCanaries = true;
    const rowOfA = async () => (await db.rows(Client)).find(({ id }) => id === 'a');
    const before = await rowOfA();
    expect(await checkDataSource(db.source)).toMatchObject({ ok: true, problems: [] });
    expect(await backfill(db.source)).toMatchObject({ changed: 0, skipped: [] });
    const { changed, skipped } = await backfill(db.source, { to: 'plaintext' });
    expect([changed, skipped.length, skipped[0].reason]).toEqual([2, 5, expect.stringMatching(/restricted/)]);
    expect(await rowOfA()).toEqual(before);
  });

  it('has its clear values encrypted by a backfill', async () => {
    await db.insertRaw(Client, { id: 'd', email: 'canary-d', version: 1 });
    await db.kit.keys.restrict('d');
    expect(await backfill(db.source)).toMatchObject({ changed: 1, skipped: [] });
    expect((await load('d')).email).toBe('');
    await db.kit.keys.unrestrict('d');
    expect(await idsWhere({ email: 'canary-d' })).toBe('d');
  });
});

describeOnEach('a key store with no restriction', (dialect) => {
  const db = useProtectedSource(dialect, [Client]);

  it('costs a look-up no further statement', async () => {
    const clients = db.repository(Client);
    const statementsOfLookUp = async () => {
      db.statements.length = 0;
      await clients.countBy({ email: dataOf('b').email });
      return db.statements.length;
    };
    await clients.insert(['a', 'b'].map(dataOf));
    await statementsOfLookUp();
    expect(await statementsOfLookUp()).toBe(1);
    await db.kit.keys.restrict('a');
    expect(await statementsOfLookUp()).toBe(2);
  });
});
