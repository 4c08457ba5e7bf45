import { setTimeout as sleep } from 'node:timers/promises';
import {
  Column,
  DataSource,
  Entity,
  In,
  Like,
  Not,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  Unique,
} from 'typeorm';
import { beforeEach, expect, it, onTestFinished } from 'vitest';
import { DataSubjectId, PersonalData } from '../../lib/core';
import {
  backfill,
  BlindIndex,
  OnErasure,
  checkDataSource,
  protectDataSource,
  rotateIndexSecret,
  Searchable,
} from '../../lib/typeorm';
import { createDatabase, describeOnEach, type TestDatabase } from '../support/databases';
import { closedAfterwards, failureOf, kitOn, sharedStore } from '../support/kit';

@Entity()
class Member {
  @PrimaryColumn('varchar', { length: 40 }) @DataSubjectId({ prefix: 'member-' }) id: string;
  @Column('text', { unique: true }) @PersonalData() @BlindIndex() email: string;
  @Column('text', { nullable: true }) @PersonalData() @BlindIndex() town: string;
  @Column('text', { nullable: true }) @PersonalData() @Searchable({ index: 'substring' }) name: string;
}

@Entity()
@Unique(['email', 'team'])
class Seat {
  @PrimaryGeneratedColumn() @DataSubjectId({ prefix: 'seat-' }) id: number;
  @Column('int') team: number;
  @Column('text', { nullable: true }) @OnErasure('null') passwordHash: string;
  @Column('text') @PersonalData() @BlindIndex() email: string;
}

const STEPS = ['before', 'announced', 'switched', 'moving'] as const;
const DUPLICATE = /duplicate|unique/i;
const AT_ONCE = { settleMs: 0 };

describeOnEach('a rotation of the index secret', (dialect) => {
  let database: TestDatabase;
  let shared: ReturnType<typeof sharedStore>;
  const header = () => JSON.parse(shared.inner.rows.get('store').body);

  async function open(entities: any[] = [Member, Seat]) {
    const kit = kitOn(closedAfterwards(shared.engine({ maxStalenessMs: 0 })));
    const source = new DataSource({ ...database.options, entities, synchronize: true });
    await protectDataSource(source, kit.encrypter).initialize();
    onTestFinished(async () => {
      await kit.engine.keys.hooks.drain();
      await source.destroy();
    });
    await kit.engine.open();
    const ids = async (where) =>
      (await source.manager.find(Member, { where, order: { id: 'ASC' } })).map(({ id }) => id).join('');
    return { ...kit, source, ids, members: source.getRepository(Member), seats: source.getRepository(Seat) };
  }

  /** Runs a rotation as far as a step, and stops it there. */
  async function advanceTo(step: (typeof STEPS)[number], source: DataSource) {
    if ((header().indexRotation?.step ?? 'before') === step) return;
    const { around } = shared;
    const stop = new AbortController();
    shared.around = async (_method, call) => {
      const result = await call();
      if (header().indexRotation?.step === step) stop.abort();
      return result;
    };
    await failureOf(rotateIndexSecret(source, { ...AT_ONCE, signal: stop.signal }));
    shared.around = around;
    expect(header().indexRotation.step).toBe(step);
  }

  /** An instance that goes on with the step that it knows now, as one does that has not yet heard of the next. */
  async function openStale() {
    const instance = await open();
    const secrets = await instance.engine.keys.header.loadSecrets();
    Object.defineProperties(instance.engine.keys.header, {
      secrets: { value: secrets },
      areSecretsLoaded: { value: true },
    });
    return instance;
  }

  const tokens = async (source: DataSource) =>
    (await source.query(`SELECT * FROM ${source.driver.escape('member')}`))
      .flatMap(({ id: _id, email: _email, town: _town, name: _name, ...indexes }) => Object.values(indexes))
      .map((token) => String(token ?? ''))
      .filter(Boolean);

  beforeEach(async () => {
    database = await createDatabase(dialect);
    onTestFinished(database.drop);
    shared = sharedStore('commitAll');
  });

  it('changes every token, and leaves nothing in the key store that makes the old ones', async () => {
    const { source, members, ids, keys } = await open();
    await members.insert(
      [...'abc'].map((id) => ({ id, email: `${id}@x`, town: 'Ulm', name: `Name of ${id}` })),
    );
    await keys.eraseSubject('c', { of: Member });
    const [before, oldSecret] = [await tokens(source), Buffer.from(header().secret.material, 'base64')];
    const idle = await open();

    const report = await rotateIndexSecret(source, { ...AT_ONCE, finish: true, batchSize: 2 });
    expect(report).toMatchObject({
      changed: 2,
      contested: 0,
      duplicates: 0,
      otherTables: 0,
      isFinished: true,
    });
    const after = await tokens(source);
    expect(after).toHaveLength(6);
    expect(after.filter((token) => before.includes(token))).toEqual([]);
    expect(Buffer.from(header().secret.material, 'base64').includes(oldSecret)).toBe(false);
    expect(header().v).toBe(2);
    expect((await checkDataSource(source)).problems).toEqual([]);
    for (const find of [ids, idle.ids, (await open()).ids])
      expect([
        await find({ email: 'a@x' }),
        await find({ town: 'Ulm' }),
        await find({ name: Like('%of b') }),
      ]).toEqual(['a', 'ab', 'b']);
    expect((await rotateIndexSecret(source, { ...AT_ONCE, finish: true })).changed).toBe(2);
    expect(await idle.ids({ email: 'b@x' })).toBe('b');
  });

  it.each(STEPS.slice(1))(
    'finds and refuses alike on an instance at "%s" and one a step behind',
    async (step) => {
      const operator = await open();
      await operator.members.insert({ id: 'a', email: 'a@x', town: 'Ulm', name: 'Alma' });
      await advanceTo(STEPS[STEPS.indexOf(step) - 1], operator.source);
      const behind = await openStale();
      await advanceTo(step, operator.source);
      const ahead = await open();

      await behind.members.save({ id: 'b', email: 'b@x', town: 'Ulm', name: 'Salma' });
      await ahead.members.save({ id: 'c', email: 'c@x', town: 'Ulm', name: 'Palma' });
      for (const { members, ids, source } of [behind, ahead]) {
        for (const email of ['a@x', 'b@x', 'c@x']) {
          expect((await failureOf(members.insert({ id: 'd', email }))).message).toMatch(DUPLICATE);
          expect((await failureOf(members.update(email === 'a@x' ? 'b' : 'a', { email }))).message).toMatch(
            DUPLICATE,
          );
          await source
            .createQueryBuilder()
            .insert()
            .into(Member)
            .values({ id: 'd', email })
            .orIgnore()
            .execute();
          await members.upsert({ id: email[0], email, town: 'Ulm' }, ['email']);
        }
        for (const find of [behind.ids, ahead.ids]) {
          expect(await find({ email: In(['a@x', 'b@x', 'c@x']) })).toBe('abc');
          expect(await find({ email: Not('b@x') })).toBe('ac');
          expect(await find({ town: 'Ulm' })).toBe('abc');
          expect(await find({ name: Like('%lma') })).toBe('abc');
        }
        expect(await ids({})).toBe('abc');
      }
    },
  );

  it.each(STEPS.slice(1))('lets one of two racing sign-ups win, at "%s" and a step behind', async (step) => {
    const operator = await open();
    await operator.members.insert({ id: 'first', email: 'first@x' });
    await advanceTo(STEPS[STEPS.indexOf(step) - 1], operator.source);
    // Two connections to one SQLite file would block this process.
    const behind = dialect === 'sqlite' ? operator : await openStale();
    await advanceTo(step, operator.source);
    for (let round = 0; round < 4; round++) {
      const email = `${round}@x`;
      const signUp = ({ source, members }: typeof operator, id: string) =>
        dialect === 'sqlite'
          ? members.insert({ id, email })
          : source.transaction(async (manager) => {
              await manager.insert(Member, { id, email });
              await sleep(20);
            });
      const outcomes = await Promise.allSettled([signUp(behind, `b${round}`), signUp(operator, `o${round}`)]);
      expect(outcomes.map(({ status }) => status).sort()).toEqual(['fulfilled', 'rejected']);
    }
    expect(await operator.members.count()).toBe(5);
  });

  it.each(STEPS.slice(1))(
    'keeps a constraint over two columns, with generated ids, at "%s"',
    async (step) => {
      const { source, seats } = await open();
      await seats.insert({ team: 1, email: 'a@x' });
      await advanceTo(step, source);
      const { id } = await seats.save({ team: 2, email: 'a@x' });
      expect((await failureOf(seats.update(id, { team: 1 }))).message).toMatch(DUPLICATE);
      expect((await failureOf(seats.save({ team: 1, email: 'a@x' }))).message).toMatch(DUPLICATE);
      expect((await seats.update({ email: 'a@x' }, { email: 'b@x' })).affected).toBe(2);
      expect(await seats.countBy({ email: 'b@x' })).toBe(2);
    },
  );

  it('keeps the old secret while a duplicate has an old token', async () => {
    const { source, members, ids } = await open();
    await members.insert([...'ab'].map((id) => ({ id, email: `${id}@x` })));
    const farBehind = await openStale();
    await rotateIndexSecret(source, AT_ONCE);
    await farBehind.members.insert([
      { id: 'c', email: 'a@x' },
      { id: 'd', email: 'd@x' },
    ]);
    const finish = () => rotateIndexSecret(source, { ...AT_ONCE, finish: true, force: true });
    expect(await finish()).toMatchObject({ changed: 1, duplicates: 1, isFinished: false });
    expect(await ids({ email: 'a@x' })).toBe('ac');
    await members.delete('c');
    expect((await finish()).isFinished).toBe(true);
  });

  it("keeps the old secret until another application's tables have been moved", async () => {
    const [first, second] = [await open([Member]), await open([Seat])];
    await second.seats.insert({ team: 1, email: 'a@x' });
    await expect.poll(() => header().indexedTables?.length, { timeout: 60_000 }).toBe(3);
    const finish = ({ source }: typeof first) => rotateIndexSecret(source, { ...AT_ONCE, finish: true });
    expect(await finish(first)).toMatchObject({ otherTables: 1, isFinished: false });
    expect(await finish(second)).toMatchObject({ otherTables: 0, isFinished: true });
    expect(await second.seats.countBy({ email: 'a@x' })).toBe(1);
  });

  it('moves the tokens of a restricted person, whose address stays taken', async () => {
    const { source, members, keys, ids } = await open();
    await members.insert({ id: 'a', email: 'a@x' });
    await keys.restrict('a', { of: Member });
    expect(await rotateIndexSecret(source, { ...AT_ONCE, finish: true })).toMatchObject({
      changed: 1,
      isFinished: true,
    });
    expect((await failureOf(members.insert({ id: 'b', email: 'a@x' }))).message).toMatch(DUPLICATE);
    expect(await ids({ email: 'a@x' })).toBe('');
    await keys.unrestrict('a', { of: Member });
    expect(await ids({ email: 'a@x' })).toBe('a');
  });

  it('refuses a backfill, and a count of distinct values by their tokens, meanwhile', async () => {
    const { source, members } = await open();
    await members.insert({ id: 'a', email: 'a@x', town: 'Ulm' });
    await advanceTo('moving', source);
    const count = members.createQueryBuilder('m').select('COUNT(DISTINCT m.town)', 'towns');
    expect((await failureOf(count.getRawOne())).message).toMatch(/GDPR-4103.*Finish the rotation/);
    expect((await failureOf(backfill(source))).message).toMatch(/rotate-index-secret --finish/);
  });
});
