import { Column, DataSource, Entity, JoinTable, ManyToMany, ManyToOne, PrimaryColumn } from 'typeorm';
import { describe, expect, it, onTestFinished } from 'vitest';
import { DataSubjectId, InMemoryCryptoEngine, PersonalData } from '../../lib/core';
import { OnErasure, protectDataSource } from '../../lib/typeorm';
import { kitOn } from '../support/kit';

/** An entity with a key that is its subject, and these decorators by property. Those under `''` go on the class. */
function entity(name: string, decorators: Record<string, any[]>, subject = DataSubjectId()) {
  const type = { [name]: class {} }[name];
  const all = { id: [PrimaryColumn('text'), subject].filter(Boolean), ...decorators };
  for (const [property, list] of Object.entries(all))
    for (const decorate of list) decorate(...(property === '' ? [type] : [type.prototype, property]));
  Entity()(type);
  return type;
}

async function start(entities: any[], kit = kitOn()) {
  const source = new DataSource({
    type: 'better-sqlite3',
    database: ':memory:',
    entities,
    synchronize: true,
  });
  onTestFinished(async () => void (source.isInitialized && (await source.destroy())));
  await protectDataSource(source, kit.encrypter).initialize();
  return { ...kit, source };
}

const text = () => Column('text', { nullable: true });
const deleted = () => ({ '': [OnErasure('delete')] });
const retained = () => PersonalData({ retention: { keep: { years: 10 }, overridesErasure: true } });

describe('@OnErasure at start-up', () => {
  it.each([
    [
      'a column that cannot be null',
      { hash: [Column('text'), OnErasure('null')] },
      /Row.hash .*nullable: true/,
    ],
    ['an encrypted column', { mail: [text(), PersonalData(), OnErasure('null')] }, /is encrypted/],
    ['a property that is no column', { hash: [OnErasure('null')] }, /is not a column/],
    ['the key', { id: [PrimaryColumn('text'), DataSubjectId(), OnErasure('null')] }, /is a key/],
    ['no subject', { id: [PrimaryColumn('text')], ...deleted() }, /has no subject/],
    ['an unknown group', { '': [OnErasure('delete', { group: 'tenant' })] }, /group: 'tenant'/],
    ['retained data', { address: [text(), retained()], ...deleted() }, /Row.address with it/],
    [
      'several subjects',
      {
        id: [PrimaryColumn('text'), DataSubjectId({ group: 'a' })],
        to: [text(), DataSubjectId({ group: 'b' })],
        ...deleted(),
      },
      /several subjects/,
    ],
    [
      'the subject of an encrypted column',
      {
        id: [PrimaryColumn('text')],
        owner: [text(), DataSubjectId(), OnErasure('null')],
        mail: [text(), PersonalData()],
      },
      /other decorators/,
    ],
  ])('refuses %s', async (_case, decorators, message) => {
    await expect(start([entity('Row', decorators)])).rejects.toMatchObject({
      code: 'GDPR-4125',
      message: expect.stringMatching(message),
    });
  });

  it('refuses an action that is unknown or in the wrong place', () => {
    expect(() => OnErasure('drop' as any)).toThrow('GDPR-4001');
    expect(() => entity('Row', { hash: [OnErasure('delete')] })).toThrow('belongs on the class');
    expect(() => entity('Row', { '': [OnErasure('null')] })).toThrow('belongs on an instance property');
  });

  it("refuses a reference that drops its target's prefix, which would name a stranger", async () => {
    const User = entity('User', {}, DataSubjectId({ prefix: 'user-' }));
    const Login = entity('Login', { user: [ManyToOne(() => User), DataSubjectId()], ...deleted() }, null);
    await expect(start([User, Login])).rejects.toThrow("prefix: 'user-'");
  });

  it('refuses the Axon layout', async () => {
    const kit = kitOn(new InMemoryCryptoEngine());
    Object.defineProperty(kit.engine.keys, 'isAxonLayout', { value: true });
    await expect(start([entity('Row', deleted())], kit)).rejects.toThrow('GDPR-4010');
  });

  it('refuses a foreign key that would stop the deletion, also behind a cascade', async () => {
    const User = entity('User', deleted());
    const Post = entity('Post', { user: [ManyToOne(() => User, { onDelete: 'CASCADE' })] });
    const Like = entity('Like', { post: [ManyToOne(() => Post)] });
    await expect(start([User, Post, Like])).rejects.toThrow('Like.post would stop the deletion');
  });

  it('refuses a cascade into retained data', async () => {
    const User = entity('User', deleted());
    const Invoice = entity('Invoice', {
      user: [ManyToOne(() => User, { onDelete: 'CASCADE' })],
      address: [text(), retained()],
    });
    await expect(start([User, Invoice])).rejects.toThrow('Invoice.address with it');
  });

  it('refuses a circle of foreign keys', async () => {
    const Reply = entity('Reply', { to: [ManyToOne(() => Reply)], ...deleted() });
    await expect(start([Reply])).rejects.toThrow('Reply.to closes a circle');
  });

  it('takes the foreign keys that the database or another @OnErasure resolves', async () => {
    const Role = entity('Role', {}, null);
    const User = entity('User', { roles: [ManyToMany(() => Role), JoinTable()], ...deleted() });
    const Note = entity('Note', { user: [ManyToOne(() => User, { onDelete: 'SET NULL' })] }, null);
    const Order = entity(
      'Order',
      { user: [ManyToOne(() => User), DataSubjectId(), OnErasure('null')] },
      null,
    );
    const { source, keys } = await start([Role, User, Note, Order]);
    await source.manager.save(User, { id: 'ann', roles: [await source.manager.save(Role, { id: 'admin' })] });
    for (const type of [Note, Order]) await source.manager.save(type, { id: '1', user: { id: 'ann' } });
    await keys.eraseSubject('ann', { of: User });
    const counts = await Promise.all([User, Role, Note, Order].map((type) => source.manager.count(type)));
    expect(counts).toEqual([0, 1, 1, 1]);
  });
});
