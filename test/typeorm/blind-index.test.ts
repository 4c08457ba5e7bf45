import { DataSource, Equal, In, Like, Not } from 'typeorm';
import { beforeEach, expect, it } from 'vitest';
import { protectDataSource } from '../../lib/typeorm';
import { describeOnEach } from '../support/databases';
import { Account } from '../support/entities';
import { failureOf, listOf } from '../support/kit';
import { useProtectedSource } from '../support/protected-source';

describeOnEach('@BlindIndex', (dialect) => {
  const db = useProtectedSource(dialect, [Account]);
  const accounts = () => db.repository(Account);
  const idsWhere = async (where) =>
    (await accounts().find({ where, order: { id: 'ASC' } })).map(({ id }) => id).join('');
  const rowOf = async (id: string) => (await db.rows(Account)).find((row) => row.id === id);
  beforeEach(() =>
    accounts().insert([
      { id: 'a', email: 'Canary Zoë', nick: 'canary' },
      { id: 'b', email: 'canary', nick: 'Canary' },
      { id: 'c', email: 'canary c', nick: null },
    ]),
  );

  it('answers equality, In and Not, with a cold engine too', async () => {
    db.restart();
    expect(await idsWhere({ email: '  CANARY   zoë'.normalize('NFD') })).toBe('a');
    expect([
      await idsWhere({ nick: 'canary' }),
      await idsWhere({ nick: Equal('Canary') }),
      await idsWhere({ nick: 'CANARY' }),
    ]).toEqual(['a', 'b', '']);
    expect([
      await idsWhere({ email: In(['canary', 'canary c']) }),
      await idsWhere({ email: In([]) }),
    ]).toEqual(['bc', '']);
    expect([await idsWhere({ nick: Not('canary') }), await idsWhere({ email: Not(In(['canary'])) })]).toEqual(
      ['b', 'ac'],
    );
    expect(await idsWhere([{ email: 'canary' }, { nick: 'canary', id: 'a' }])).toBe('ab');
    expect((await failureOf(idsWhere({ email: Like('canary%') }))).code).toBe('GDPR-4103');
  });

  it('follows updates and upserts, and serves as their criteria', async () => {
    await accounts().update({ email: 'CANARY' }, { email: 'canary new' });
    await accounts().save({ id: 'c', email: null });
    await accounts().upsert({ id: 'a', email: 'canary zoë', nick: 'canary 2' }, ['email']);
    expect([
      await idsWhere({ email: In(['canary', 'canary c']) }),
      await idsWhere({ email: 'canary new' }),
      await idsWhere({ nick: 'canary 2' }),
    ]).toEqual(['', 'b', 'a']);
    expect((await accounts().delete({ email: 'canary new' })).affected).toBe(1);
  });

  it('enforces a unique constraint, and differs for each column', async () => {
    expect((await failureOf(accounts().insert({ id: 'd', email: 'CANARY ' }))).name).toBe('QueryFailedError');
    expect((await rowOf('a')).nickIndex).not.toBe((await rowOf('b')).emailIndex);
    expect(await accounts().findOneBy({ id: 'a' })).not.toHaveProperty('emailIndex');
  });

  it('is cleared by erasure, which touches nothing else and frees the value', async () => {
    const before = await rowOf('a');
    expect((await db.kit.keys.eraseSubject('a')).indexesCleared).toBe(true);
    expect(await rowOf('a')).toEqual({ ...before, emailIndex: null, nickIndex: null });
    await db.kit.keys.eraseSubject('c');
    await accounts().insert({ id: 'd', email: 'Canary Zoë' });
    const erased = await accounts().findBy({ id: In(['a', 'c']) });
    await accounts().delete(['a', 'c']);
    await accounts().insert(erased);
    expect([
      await idsWhere({ email: 'canary zoë' }),
      await idsWhere({ email: '[erased]' }),
      await idsWhere({ email: 'canary' }),
    ]).toEqual(['d', '', 'b']);
  });

  it('is cleared in every data source of the engine, and again by a replay after a restore', async () => {
    const second = new DataSource({
      type: 'better-sqlite3',
      database: ':memory:',
      entities: [Account],
      synchronize: true,
    });
    await protectDataSource(second, db.kit.encrypter).initialize();
    await second.manager.insert(Account, { id: 'a', email: 'canary' });
    const { updatedAt, ...backup } = await rowOf('a');
    await db.kit.keys.eraseSubject('a');
    await db.kit.engine.keys.hooks.drain();
    expect(await second.manager.countBy(Account, { email: 'canary' })).toBe(0);
    await second.destroy();
    await accounts().delete('a');
    await db.insertRaw(Account, backup);
    expect(await idsWhere({ nick: 'canary' })).toBe('a');
    await db.kit.keys.replayErasures(await listOf(db.kit.keys.exportErasures()));
    expect(await idsWhere({ nick: 'canary' })).toBe('');
  });
});
