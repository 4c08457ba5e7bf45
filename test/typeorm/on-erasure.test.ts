import {
  ChildEntity,
  Column,
  DataSource,
  DeleteDateColumn,
  Entity,
  JoinColumn,
  ManyToOne,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  TableInheritance,
  UpdateDateColumn,
  VersionColumn,
} from 'typeorm';
import { beforeEach, expect, it, onTestFinished, vi } from 'vitest';
import { DataSubjectId, PersonalData } from '../../lib/core';
import { OnErasure, protectDataSource } from '../../lib/typeorm';
import { createDatabase, describeOnEach, queryDirectly, type TestDatabase } from '../support/databases';
import { closedAfterwards, kitOn, sharedStore, warnings } from '../support/kit';
import { recorder, useProtectedSource } from '../support/protected-source';

const PATIENTLY = { timeout: 100_000 };

class Recovery {
  @Column('text', { nullable: true }) @OnErasure('null') code: string;
}

@Entity()
class Member {
  @PrimaryColumn('varchar', { length: 40 }) @DataSubjectId({ prefix: 'm-' }) id: string;
  @Column('text', { nullable: true }) @PersonalData() name: string;
  @Column('text', { nullable: true, select: false }) @OnErasure('null') secret: string;
  @Column('text', { nullable: true })
  @PersonalData({ retention: { keep: { days: 1 }, from: 'joined' } })
  note: string;
  @Column('date', { nullable: true }) joined: string;
  @Column(() => Recovery) recovery: Recovery;
  @Column('text', { nullable: true }) plan: string;
  @VersionColumn() version: number;
  @UpdateDateColumn() updated: Date;
}

@Entity()
@OnErasure('delete')
class Device {
  @PrimaryColumn('varchar', { length: 40 }) id: string;
  @ManyToOne(() => Member) @DataSubjectId({ prefix: 'm-' }) member: Member;
  @DeleteDateColumn() deleted: Date;
}

@Entity()
@OnErasure('delete')
class Login {
  @PrimaryGeneratedColumn() id: number;
  @Column('varchar', { length: 40 }) @DataSubjectId({ prefix: 'm-' }) owner: string;
  @Column('simple-json', { nullable: true }) details: object;
  @ManyToOne(() => Device) @JoinColumn({ name: 'device_id' }) device: Device;
}

@Entity()
class Review {
  @PrimaryColumn('int') id: number;
  @ManyToOne(() => Member)
  @JoinColumn({ name: 'author_id' })
  @DataSubjectId({ prefix: 'm-' })
  @OnErasure('null')
  author: Member;
}

@Entity()
@TableInheritance({ column: { type: 'varchar', name: 'kind' } })
class Activity {
  @PrimaryColumn('int') id: number;
  @Column('varchar', { length: 40 }) @DataSubjectId({ prefix: 'm-' }) owner: string;
}
@ChildEntity()
@OnErasure('delete')
class Visit extends Activity {}
@ChildEntity()
class Payment extends Activity {}

const entities = [Member, Device, Login, Review, Activity, Visit, Payment];
const of = { of: Member };
const columnOf = async (source, table: string, column: string) =>
  (await source.query(`SELECT ${column} AS found FROM ${table} ORDER BY id`)).map(({ found }) => found);

async function populate(source: DataSource, ids = ['ann', 'bob']) {
  for (const id of ids) {
    await source.manager.insert(Member, {
      id,
      name: id,
      secret: `hash of ${id}`,
      recovery: { code: id },
      plan: 'pro',
    });
    await source.manager.insert(Device, { id, member: { id } });
    await source.manager.insert(Login, { owner: id, details: { from: 'home' }, device: { id } });
  }
}

describeOnEach('@OnErasure', (dialect) => {
  const context = useProtectedSource(dialect, entities);
  const found = (table: string, column: string) => columnOf(context.source, table, column);
  /** An erasure waits only a few seconds for its rows, which a busy machine may exceed. Its receipt says so. */
  const erase = async (id: string, options: object = of) => {
    const { indexesCleared } = await context.kit.keys.eraseSubject(id, options);
    if (!indexesCleared) await context.kit.engine.keys.hooks.drain();
  };
  beforeEach(() => populate(context.source));

  it("empties and deletes the subject's share, and nothing else", async () => {
    const { manager } = context.source;
    await manager.softDelete(Device, 'ann');
    await manager.insert(Review, [
      { id: 1, author: { id: 'ann' } },
      { id: 2, author: { id: 'bob' } },
    ]);
    await manager.insert(Visit, [
      { id: 1, owner: 'ann' },
      { id: 2, owner: 'bob' },
    ]);
    await manager.insert(Payment, { id: 3, owner: 'ann' });
    // MySQL takes this id for the other.
    await manager.insert(Login, { owner: 'ANN' });
    const [ann, bob] = await context.rows(Member);
    context.statements.length = 0;

    await erase('ann');

    expect(context.statements.join()).not.toContain('hash of');
    expect(await context.rows(Member)).toEqual(
      expect.arrayContaining([{ ...ann, secret: null, recoveryCode: null }, bob]),
    );
    expect(await found('login', 'owner')).toEqual(['bob', 'ANN']);
    expect(await found('device', 'id')).toEqual(['bob']);
    expect(await found('review', 'author_id')).toEqual([null, 'bob']);
    expect(await found('activity', 'id')).toEqual([2, 3]);
  });

  it('deletes more rows than fit in a page, also for a subject who never had a key', async () => {
    await context.insertRaw(
      Login,
      Array.from({ length: 520 }, () => ({ owner: 'cy' })),
    );
    await erase('cy');
    expect(await found('login', 'owner')).toEqual(['ann', 'bob']);
  });

  it('takes the key ids of a large sweep at once', async () => {
    const keyIds = Array.from({ length: 1500 }, (_, at) => `m-${at}`);
    expect(await context.kit.engine.keys.indexes.sweepNow([...keyIds, 'm-ann'])).toBe(true);
    expect(await found('login', 'owner')).toEqual(['ann', 'bob']);
  });

  it('leaves the rows alone when another kind of subject with that id is erased', async () => {
    await context.kit.keys.deleteKey('ann');
    await context.source.manager.insert(Login, { owner: 'cy' });
    await erase('y', { prefixes: ['m-c'], unprefixed: false });
    expect(await found('login', 'owner')).toEqual(['ann', 'bob', 'cy']);
  });

  it('is applied again by a replay after the database was restored, but not to a reinstated subject', async () => {
    const { keys, engine } = context.kit;
    for (const id of ['ann', 'bob']) await keys.eraseSubject(id, of);
    await keys.reinstate('m-bob');
    await engine.keys.hooks.drain();
    await context.source.query(`UPDATE member SET secret = 'back'`);
    await context.insertRaw(Login, [{ owner: 'ann' }, { owner: 'bob' }]);
    await keys.replayErasures(keys.exportErasures());
    expect(await found('member', 'secret')).toEqual([null, 'back']);
    expect(await found('login', 'owner')).toEqual(['bob']);
  });

  it('follows a sweep that erases, and neither a schedule, a restriction nor the end of a retention', async () => {
    const { keys } = context.kit;
    await context.source.manager.update(Member, 'bob', { note: 'old', joined: '2020-01-01' });
    await keys.restrict('bob', of);
    await keys.scheduleErasure('ann', { ...of, at: new Date(0) });
    await context.kit.engine.keys.indexes.catchUp();
    expect(await found('login', 'owner')).toEqual(['ann', 'bob']);
    expect(await keys.sweep()).toHaveLength(2);
    await context.kit.engine.keys.hooks.drain();
    expect(await found('login', 'owner')).toEqual(['bob']);
    expect(await found('member', 'secret')).toEqual([null, 'hash of bob']);
  });

  it('spares a row that a reinstated subject writes while the sweep is deciding', async () => {
    const { keys, engine } = context.kit;
    await keys.eraseSubject('ann', of);
    await engine.keys.hooks.drain();
    await context.source.query(`UPDATE member SET secret = 'old' WHERE id = 'ann'`);
    const { replays } = engine.keys.indexes;
    vi.spyOn(replays, 'outsideReplays').mockImplementationOnce(async (find) => {
      const erased = await find();
      await keys.reinstate('m-ann');
      await context.source.query(`UPDATE member SET secret = 'OLD' WHERE id = 'ann'`);
      return erased;
    });
    await engine.keys.indexes.sweepNow(['m-ann']);
    expect(await found('member', 'secret')).toEqual(['OLD', 'hash of bob']);
  });

  it('does all that it can and fails if a foreign key that no entity declares is in the way', async () => {
    const { source, kit } = context;
    await source.manager.insert(Device, { id: 'spare', member: { id: 'ann' } });
    await source.query('CREATE TABLE pin (device VARCHAR(40), FOREIGN KEY (device) REFERENCES device (id))');
    await source.query(`INSERT INTO pin VALUES ('ann')`);
    warnings();
    await kit.keys.eraseSubject('ann', of).catch(() => undefined);
    await expect(kit.keys.sweep()).rejects.toThrow(/GDPR-5007.*left 1 of the rows of Device/);
    expect(await found('device', 'id')).toEqual(['ann', 'bob']);
    expect(await found('member', 'secret')).toEqual([null, 'hash of bob']);
    await source.query('DELETE FROM pin');
    await expect.poll(() => found('device', 'id'), PATIENTLY).toEqual(['bob']);
  });

  if (dialect === 'sqlite') {
    it("is done again if a rollback on SQLite's one connection undoes it", async () => {
      const work = context.source.transaction(async () => {
        expect((await context.kit.keys.eraseSubject('ann', of)).indexesCleared).toBe(false);
        await context.kit.engine.keys.hooks.drain();
        throw new Error('rolled back');
      });
      await expect(work).rejects.toThrow('rolled back');
      await expect.poll(() => found('login', 'owner'), PATIENTLY).toEqual(['bob']);
    });
  }
});

describeOnEach(
  '@OnErasure across instances',
  (dialect) => {
    let database: TestDatabase;
    let shared: ReturnType<typeof sharedStore>;
    const newKit = () => kitOn(closedAfterwards(shared.engine({ maxStalenessMs: 0 })));
    const open = async (classes: any[] = entities) => {
      const kit = newKit();
      const source = new DataSource({
        ...database.options,
        entities: classes,
        synchronize: true,
        logger: recorder().logger,
      });
      await protectDataSource(source, kit.encrypter).initialize();
      onTestFinished(async () => void (source.isInitialized && (await source.destroy())));
      await kit.engine.open();
      await kit.engine.keys.hooks.drain();
      return { ...kit, source };
    };
    const logins = () => columnOf({ query: (sql) => queryDirectly(database.options, sql) }, 'login', 'owner');
    beforeEach(async () => {
      database = await createDatabase(dialect);
      onTestFinished(database.drop);
      shared = sharedStore('commitAll');
    });

    it('follows an erasure by a process that has no database', async () => {
      await populate((await open()).source);
      expect((await newKit().keys.eraseSubject('ann', of)).indexesCleared).toBe(false);
      await expect.poll(logins, PATIENTLY).toEqual(['bob']);
    });

    it('reaches those who were erased before the decorator was added', async () => {
      @Entity('member')
      class EarlierMember {
        @PrimaryColumn('varchar', { length: 40 }) @DataSubjectId({ prefix: 'm-' }) id: string;
        @Column('text', { nullable: true }) @OnErasure('null') secret: string;
        @Column('text', { nullable: true }) plan: string;
      }
      @Entity('member')
      class LaterMember {
        @PrimaryColumn('varchar', { length: 40 }) @DataSubjectId({ prefix: 'm-' }) id: string;
        @Column('text', { nullable: true }) @OnErasure('null') secret: string;
        @Column('text', { nullable: true }) @OnErasure('null') plan: string;
      }
      const earlier = await open([EarlierMember]);
      await earlier.source.manager.insert(
        EarlierMember,
        ['ann', 'bob'].map((id) => ({ id, plan: 'pro' })),
      );
      await earlier.keys.eraseSubject('ann', of);
      await earlier.engine.close();
      const { source } = await open([LaterMember]);
      await expect.poll(() => columnOf(source, 'member', 'plan'), PATIENTLY).toEqual([null, 'pro']);
    });

    it('spares a reinstated subject while a replay has put back the erasure and not yet the reinstatement', async () => {
      const first = await open();
      await populate(first.source);
      const backup = { rows: new Map(shared.inner.rows), ledger: [...shared.inner.ledger] };
      for (const id of ['ann', 'bob']) await first.keys.eraseSubject(id, of);
      await first.keys.reinstate('m-ann');
      await first.engine.keys.hooks.drain();
      await first.source.manager.insert(Login, [{ owner: 'ann' }, { owner: 'bob' }]);
      const records = [];
      for await (const record of first.keys.exportErasures()) records.push(record);
      await first.engine.close();
      Object.assign(shared.inner, backup);

      const { keys } = await open();
      warnings();
      const cutShort = [records[0], records[1], { altered: true }];
      await expect(keys.replayErasures(cutShort)).rejects.toThrow('GDPR-5006');
      expect(await keys.isErased('m-ann')).toBe(true);
      await open();
      expect((await keys.eraseSubject('bob', of)).indexesCleared).toBe(false);
      expect(await logins()).toEqual(['ann', 'bob']);

      await keys.replayErasures(records);
      expect(await logins()).toEqual(['ann']);
      await keys.eraseSubject('ann', of);
      await expect.poll(logins, PATIENTLY).toEqual([]);
    });
  },
  ['sqlite', 'postgres'],
);
