import { Check, Column, Entity, Index, JoinColumn, ManyToOne, PrimaryGeneratedColumn, Unique } from 'typeorm';
import { expect, it } from 'vitest';
import { DataSubjectId, PersonalData } from '../../../lib/core';
import { backfill, BlindIndex, CiphertextOnly, Searchable } from '../../../lib/typeorm';
import { describeOnEach } from '../../support/databases';
import { adopt, entityOf, pendingIn } from './adoption';

const COMMENT = "Where it's `sent` to ${nobody}";
const DUPLICATE = /unique|duplicate/i;

/** The same table before the library, during a rollout and after it. */
function accountAt(step: 'old' | 'prepare' | 'migrate' | 'done') {
  const isOld = step === 'old';
  const rollout = step === 'prepare' || step === 'migrate' ? step : undefined;
  const column = (length: number, options = {}) =>
    isOld ? Column('varchar', { length, ...options }) : Column('text', { ...options, default: undefined });
  const personal = () => !isOld && PersonalData({ rollout });
  const indexed = () => !isOld && BlindIndex();
  return entityOf(
    {
      id: [PrimaryGeneratedColumn(), !isOld && DataSubjectId()],
      tenant: [Column('int', { default: 1 })],
      email: [column(120, { unique: true, comment: COMMENT }), personal(), indexed()],
      phone: [column(20, { nullable: true }), personal(), indexed()],
      city: [column(80, { nullable: true }), Index(), personal(), indexed()],
      name: [column(60, { default: 'Nobody' }), personal(), !isOld && Searchable({ index: 'prefix' })],
    },
    Entity('account'),
    Unique('one_phone', ['tenant', 'phone']),
  );
}

const withNote = (...decorators: any[]) =>
  entityOf({ id: [PrimaryGeneratedColumn(), DataSubjectId()], note: decorators }, Entity('account'));

const rows = [
  { email: 'ada@example.com', phone: '1', city: 'Bern', name: 'Ada' },
  { email: 'bo@example.com', phone: '2', city: 'Bern', name: 'Bo' },
];

describeOnEach('a written migration', (dialect) => {
  async function populated(options = {}) {
    const Old = accountAt('old');
    const adoption = await adopt(dialect, [Old], options);
    const accounts = adoption.old.getRepository(Old);
    await accounts.insert(structuredClone(rows));
    return { ...adoption, accounts };
  }

  it.each(['all', 'each', 'none'] as const)(
    'keeps the old release running, in transaction mode %s',
    async (transaction) => {
      const { write, accounts } = await populated();
      const { source } = await write([accountAt('prepare')]);
      await source.runMigrations({ transaction });

      expect(await pendingIn(source)).toEqual([]);
      expect(await accounts.find({ order: { id: 'ASC' } })).toMatchObject(rows);
      await expect(accounts.insert({ email: 'ada@example.com' })).rejects.toThrow(DUPLICATE);
      await expect(accounts.insert({ email: 'new@example.com', phone: '1' })).rejects.toThrow(DUPLICATE);
      await accounts.insert({ email: 'cy@example.com' });
      await accounts.upsert({ email: 'cy@example.com', city: 'Oslo' }, ['email']);
      expect(await accounts.findBy({ email: 'cy@example.com' })).toMatchObject([
        { name: 'Nobody', city: 'Oslo' },
      ]);
    },
  );

  it('needs no other until the rollout is over, and then drops what was kept', async () => {
    const { write, plan, open, openProtected } = await populated();
    await (await write([accountAt('prepare')])).source.runMigrations();
    expect((await plan([accountAt('prepare')])).tables).toEqual([]);
    expect((await plan([accountAt('migrate')])).tables).toEqual([]);
    expect(await pendingIn(await open([accountAt('migrate')]))).toEqual([]);

    const Done = accountAt('done');
    const application = await openProtected([Done]);
    await backfill(application);
    const { source } = await write([Done]);
    await source.runMigrations();

    const table = await source.createQueryRunner().getTable('account');
    expect(table.indices.filter(({ name }) => name.endsWith('_clear'))).toEqual([]);
    expect(table.findColumnByName('name').default).toBeUndefined();
    expect([await pendingIn(source), (await plan([Done])).tables]).toEqual([[], []]);
    expect(await application.manager.findBy(Done, { city: 'Bern' })).toHaveLength(2);
    await expect(application.manager.insert(Done, { email: 'bo@example.com', name: 'X' })).rejects.toThrow(
      DUPLICATE,
    );
  });

  it('warns of what an adoption without a rollout gives up', async () => {
    const { write } = await populated();
    const { source, plan } = await write([accountAt('done')]);
    await source.runMigrations();
    expect(await pendingIn(source)).toEqual([]);
    expect(plan.warnings.join('\n')).toMatch(
      /email is not unique until the backfill.*name loses its default/s,
    );
  });

  it('is reverted while the values are clear, and not once they are encrypted', async () => {
    const { write, old, accounts, openProtected } = await populated();
    const { source } = await write([accountAt('prepare')]);
    await source.runMigrations();
    await source.undoLastMigration({ transaction: 'none' });
    expect(await pendingIn(old)).toEqual([]);
    expect(await accounts.find({ order: { id: 'ASC' } })).toMatchObject(rows);

    await source.runMigrations();
    await backfill(await openProtected([accountAt('done')]));
    await expect(source.undoLastMigration()).rejects.toThrow(/holds values that its old column cannot/);
    expect(await pendingIn(source)).toEqual([]);
  });

  it('adds the check that keeps plaintext out', async () => {
    const { write, old } = await adopt(dialect, [withNote(Column('text'), PersonalData())]);
    const { source } = await write([withNote(Column('text'), PersonalData(), CiphertextOnly())]);
    await source.runMigrations();
    expect(await pendingIn(source)).toEqual([]);
    await expect(old.query("INSERT INTO account (note) VALUES ('clear')")).rejects.toThrow(
      /gdpr_ciphertext_/,
    );
  });

  it('leaves clear rows writable when they make the check fail', async () => {
    const { write, old } = await adopt(dialect, [withNote(Column('text'), PersonalData())]);
    await old.query("INSERT INTO account (note) VALUES ('clear')");
    const { source } = await write([withNote(Column('text'), PersonalData(), CiphertextOnly())]);
    await expect(source.runMigrations()).rejects.toThrow(/gdpr_ciphertext_/);
    await old.query('UPDATE account SET id = 7');
    expect(await old.query('SELECT id, note FROM account')).toEqual([{ id: 7, note: 'clear' }]);
  });

  it.each([
    ['shrink', Column('varchar', { length: 500 }), Column('varchar', { length: 200 })],
    ['changes how its values read', Column('int'), Column('text')],
    ['Make it nullable', undefined, Column('text')],
  ])('is refused with "%s"', async (message, before, after) => {
    const { plan } = await adopt(dialect, [withNote(before)]);
    await expect(plan([withNote(after, PersonalData())])).rejects.toThrow(message);
  });

  it('keeps a column that no entity has, and says so', async () => {
    const { write, old } = await populated();
    await old.query("ALTER TABLE account ADD legacy varchar(10) DEFAULT 'kept'");
    const { source, plan } = await write([accountAt('prepare')]);
    await source.runMigrations();
    expect(await old.query('SELECT DISTINCT legacy FROM account')).toEqual([{ legacy: 'kept' }]);
    expect(plan.warnings.join()).toContain('account.legacy is in no entity');
  });

  if (dialect === 'postgres' || dialect === 'sqlite') {
    it('drops a check that ciphertext would fail, once the entity has dropped it', async () => {
      const Old = withNote(Column('text'));
      Check(`length("note") < 10`)(Old);
      const { source } = await (
        await adopt(dialect, [Old])
      ).write([withNote(Column('text'), PersonalData())]);
      await source.runMigrations();
      expect(await pendingIn(source)).toEqual([]);
    });
  }

  if (dialect === 'postgres') {
    it('builds its indexes concurrently, in the schema of the table, also after a failed attempt', async () => {
      const { write, old, accounts } = await populated({ schema: 'shop' });
      const { source, text } = await write([accountAt('prepare')]);
      expect(text.match(/CREATE (UNIQUE )?INDEX (?!CONCURRENTLY)/)).toBeNull();
      await old.query(`ALTER TABLE shop.account ADD "emailIndex" varchar(32) DEFAULT 'same'`);
      await expect(source.runMigrations()).rejects.toThrow(DUPLICATE);
      await expect(accounts.insert({ email: 'ada@example.com' })).rejects.toThrow(DUPLICATE);

      await old.query(`ALTER TABLE shop.account DROP "emailIndex"`);
      await source.runMigrations();
      expect(await pendingIn(source)).toEqual([]);
      expect(await old.query('SELECT 1 FROM pg_index WHERE NOT indisvalid')).toEqual([]);
    });
  }

  if (dialect === 'mysql' || dialect === 'mariadb') {
    it('keeps the collation, and passes over a table that an earlier attempt has done', async () => {
      const { write, old, accounts } = await populated();
      await old.query('ALTER TABLE account MODIFY email varchar(120) COLLATE utf8mb4_bin NOT NULL');
      const { source } = await write([accountAt('prepare')]);
      await source.runMigrations();
      await old.query('DELETE FROM migrations');
      await source.runMigrations();
      expect(await pendingIn(source)).toEqual([]);
      expect(await accounts.countBy({ email: 'ADA@example.com' })).toBe(0);
    });
  }

  if (dialect === 'mysql' || dialect === 'mariadb') {
    it('grows a varchar and moves its index with no lock, and warns only where that cannot be', async () => {
      const unique = (type, length?) => Column(type, { length, unique: true });
      const decorators = [PersonalData({ rollout: 'prepare' }), BlindIndex()];
      const { write, plan, old } = await adopt(dialect, [withNote(unique('varchar', 255))]);
      await old.query("INSERT INTO account (note) VALUES ('clear')");
      expect((await plan([withNote(unique('text'), ...decorators)])).warnings.join()).toContain(
        'writes wait',
      );

      const { text, source, plan: written } = await write([withNote(unique('varchar', 1000), ...decorators)]);
      await old.query(`${JSON.parse(/"ALTER TABLE.*"/.exec(text)[0])}, LOCK=NONE`);
      expect([written.warnings, await pendingIn(source)]).toEqual([[], []]);
    });
  }

  if (dialect === 'postgres' || dialect === 'mysql') {
    it('gives up behind a long transaction, and succeeds once that has ended', async () => {
      const { write, old } = await populated();
      const { source } = await write([accountAt('prepare')]);
      await old.transaction(async (manager) => {
        await manager.query('SELECT * FROM account');
        await expect(source.runMigrations()).rejects.toThrow(/lock (wait )?timeout/i);
      });
      await source.runMigrations();
      expect(await pendingIn(source)).toEqual([]);
    });
  }

  if (dialect === 'sqlite') {
    it('keeps referring rows, triggers, views and the counter of ids', async () => {
      const orderOf = (Account) =>
        entityOf(
          {
            id: [PrimaryGeneratedColumn()],
            account: [ManyToOne(() => Account, { onDelete: 'CASCADE' }), JoinColumn()],
          },
          Entity('purchase'),
        );
      const [Old, Next] = [accountAt('old'), accountAt('prepare')];
      const { write, old } = await adopt(dialect, [Old, orderOf(Old)]);
      await old.manager.insert(Old, structuredClone(rows));
      await old.query('DELETE FROM account WHERE id = 2');
      await old.query('INSERT INTO purchase (accountId) VALUES (1)');
      await old.query(
        'CREATE VIEW buyers AS SELECT accountId FROM purchase JOIN account ON account.id = accountId',
      );
      await old.query(
        'CREATE TRIGGER gift AFTER INSERT ON account BEGIN INSERT INTO purchase (accountId) VALUES (NEW.id); END',
      );
      const { source } = await write([Next, orderOf(Next)]);
      await source.runMigrations();
      await old.manager.insert(Old, { email: 'cy@example.com' });
      await source
        .undoLastMigration()
        .catch((error) => expect(error.message).toContain('--transaction none'));
      expect(await old.query('SELECT accountId FROM buyers')).toEqual([{ accountId: 1 }, { accountId: 3 }]);
    });

    it('stops at a table with a column that it would not copy', async () => {
      const { write, old } = await populated();
      const { source } = await write([accountAt('prepare')]);
      await old.query('ALTER TABLE account ADD later text');
      await expect(source.runMigrations()).rejects.toThrow('has other columns');
    });
  }
});
