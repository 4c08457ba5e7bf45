import { Type } from 'class-transformer';
import { Column, Entity, ILike, In, Like, Not, PrimaryColumn, Unique } from 'typeorm';
import { expect, it, onTestFinished, vi } from 'vitest';
import { DataSubjectId, DeepPersonalData, PersonalData, SubjectExporter } from '../../../lib/core';
import { backfill, BlindIndex, CiphertextOnly, Searchable } from '../../../lib/typeorm';
import { rolloutStatusOf } from '../../../lib/typeorm/integration';
import { describeOnEach } from '../../support/databases';
import { ciphertext, failureOf, listOf } from '../../support/kit';
import { idsOf, problemsOf, useReleases } from './releases';

type Step = 'prepare' | 'migrate' | undefined;

class Address {
  @PersonalData() street: string;
}

function memberAt(rollout: Step): any {
  @Entity('member')
  @Unique(['club', 'phone'])
  class Member {
    @PrimaryColumn('varchar') @DataSubjectId() id: string;
    @Column('varchar', { length: 200, nullable: true, unique: true })
    @PersonalData({ rollout, replacement: '[erased]' })
    @BlindIndex({ normalize: 'case' })
    email: string;
    @Column('integer', { default: 1 }) club: number;
    @Column('text', { nullable: true })
    @PersonalData({ rollout })
    @BlindIndex({ normalize: (text) => text.replace(/\D/g, '') })
    phone: string;
    @Column('text', { nullable: true })
    @PersonalData({ rollout })
    @Searchable({ index: 'substring' })
    name: string;
    @Column('text', { nullable: true }) @PersonalData({ rollout }) @CiphertextOnly() note: string;
    @Column('simple-json', { nullable: true })
    @DeepPersonalData({ rollout })
    @Type(() => Address)
    home: Address;
  }
  return Member;
}
const MEMBERS = { prepare: memberAt('prepare'), migrate: memberAt('migrate'), done: memberAt(undefined) };

describeOnEach('a rollout', (dialect) => {
  const app = useReleases(dialect);
  async function start(step: keyof typeof MEMBERS, encrypterOptions = {}) {
    const source = await app.start([MEMBERS[step]], encrypterOptions);
    const members: any = source.getRepository(MEMBERS[step]);
    const quoted = (value: unknown) => `'${value}'`;
    return {
      source,
      members,
      find: async (where: object) => idsOf(await members.findBy(where)),
      stored: (): Promise<any[]> => source.query('SELECT * FROM member ORDER BY id'),
      // These two stand for the release that has no library.
      async insertClear(...rows: object[]) {
        for (const row of rows)
          await source.query(
            `INSERT INTO member (${Object.keys(row)}) VALUES (${Object.values(row).map(quoted)})`,
          );
      },
      changeClear: (id: string, column: string, value: string) =>
        source.query(`UPDATE member SET ${column} = '${value}' WHERE id = '${id}'`),
    };
  }
  const ada = { id: 'a', email: 'Ada@x.test', phone: '+1 555', name: 'Ada King', note: 'likes tea' };
  const home = { street: 'High Street' };
  const isDuplicate = expect.objectContaining({ name: 'QueryFailedError' });

  it('writes clear values in prepare and ciphertext in migrate, and each step reads both', async () => {
    const [prepare, migrate] = [await start('prepare', { plaintext: 'reject' }), await start('migrate')];
    await prepare.members.save({ ...ada, home });
    await migrate.members.save({ id: 'b', email: 'bo@x.test', home });
    expect(await prepare.stored()).toMatchObject([
      { ...ada, emailIndex: expect.any(String), home: JSON.stringify(home) },
      { email: ciphertext, home: expect.stringContaining('gdpr2:') },
    ]);
    for (const { members } of [prepare, migrate])
      expect(await members.find({ order: { id: 'ASC' } })).toMatchObject([ada, { email: 'bo@x.test', home }]);
  });

  it('encrypts objects as ever, and stores the clear value of one that comes encrypted', async () => {
    const { members, stored } = await start('prepare');
    const encrypted: any = await app.encrypter.encrypt(members.create({ ...ada, home: { ...home } }));
    expect([encrypted.email, encrypted.home.street]).toEqual([ciphertext, ciphertext]);
    await members.insert([encrypted, { id: 'b', name: 'gdpr2:typed by a user' }]);
    expect((await stored())[0]).toMatchObject({ ...ada, home: JSON.stringify(home) });
    expect((await members.findOneBy({ id: 'b' })).name).toBe('gdpr2:typed by a user');
  });

  it.each(['prepare', 'migrate'] as const)('finds every kind of row in %s', async (step) => {
    const [prepare, migrate] = [await start('prepare'), await start('migrate')];
    await prepare.members.save([
      { ...ada },
      { id: 'stale', email: 'old@x.test', phone: '1-2', name: 'Old Name' },
    ]);
    await migrate.members.save({ id: 'b', email: 'bo@x.test', name: 'Bo King' });
    await prepare.insertClear({ id: 'c', email: 'Cy@x.test', name: 'Cy King' }, { id: 'none' });
    for (const [column, value] of Object.entries({ email: 'new@x.test', phone: '3', name: 'New King' }))
      await prepare.changeClear('stale', column, value);

    const { find, members } = step === 'prepare' ? prepare : migrate;
    const where = async (sql: string, parameters: object) =>
      idsOf(await members.createQueryBuilder('m').where(sql, parameters).getMany());
    const emails = ['ADA@x.test', 'BO@x.test', 'cy@x.test', 'new@x.test'];
    expect(await find({ email: In(emails) })).toEqual(['a', 'b', 'c', 'stale']);
    expect(await find([{ email: 'old@x.test' }, { phone: '12' }, { name: Like('Old%') }])).toEqual([]);
    expect(await find({ email: Not('old@x.test') })).toEqual(['a', 'b', 'c', 'stale']);
    expect(await find({ email: Not(In(emails.slice(1))) })).toEqual(['a']);
    expect(await find({ phone: '(1) 555' })).toEqual(['a']);
    expect(await find({ name: ILike('%king') })).toEqual(['a', 'b', 'c', 'stale']);
    expect(await where('LOWER(m.email) = LOWER(:e)', { e: 'CY@X.TEST' })).toEqual(['c']);
    expect(await where('m.email NOT IN (:...e)', { e: ['bo@x.test', null] })).toEqual([]);
    expect(await find({ email: (await migrate.stored())[1].email })).toEqual([]);
    expect((await members.update({ phone: '1555' }, { note: 'moved' })).affected).toBe(1);
    expect((await members.delete({ email: 'cy@x.test' })).affected).toBe(1);
    const counting = members.createQueryBuilder('m').select('COUNT(DISTINCT m.email)').getRawOne();
    expect((await failureOf(counting)).message).toMatch(/GDPR-4103: .* is in a rollout/);
  });

  it.each(['prepare', 'migrate'] as const)('keeps unique values unique in %s', async (step) => {
    const prepare = await start('prepare');
    await prepare.members.save({ id: 'stale', email: 'old@x.test' });
    await prepare.changeClear('stale', 'email', 'new@x.test');
    await prepare.insertClear({ id: 'c', email: 'Cy@x.test', phone: '7' }, { id: 'd', email: 'di@x.test' });

    const { members, find } = await start(step);
    for (const taken of [{ email: 'cy@x.test' }, { email: 'new@x.test' }, { phone: '7' }])
      await expect(members.insert({ id: 'x', ...taken })).rejects.toEqual(isDuplicate);
    await members.insert({ id: 'x', email: 'old@x.test', club: 2, phone: '7' });
    await members.upsert({ id: 'd', email: 'di@x.test', name: 'Di' }, ['email']);
    expect([await find({ email: 'old@x.test' }), await find({ name: 'Di' }), await members.count()]).toEqual([
      ['x'],
      ['d'],
      4,
    ]);
  });

  if (dialect === 'postgres')
    it('lets an upsert meet a clear row that comes in at the last moment', async () => {
      const { source, members, insertClear, stored } = await start('prepare');
      await source.query('CREATE UNIQUE INDEX email_clear ON member (email)');
      let isDue = true;
      source.subscribers.push({
        beforeQuery({ query }) {
          if (!isDue || !query.includes('ON CONFLICT')) return undefined;
          isDue = false;
          return insertClear({ id: 'di', email: 'di@x.test' });
        },
      });
      await members.upsert({ id: 'di', email: 'di@x.test', club: 2 }, ['email']);
      expect([isDue, await stored()]).toMatchObject([false, [{ id: 'di', club: 2 }]]);
    });

  it.each(['prepare', 'migrate'] as const)('exports and erases clear values in %s', async (step) => {
    const { source, members, insertClear, changeClear, stored, find } = await start(step);
    await insertClear({ ...ada, home: JSON.stringify(home) }, { id: 'b', email: 'bo@x.test' });
    await insertClear({ id: 'c', email: 'cy@x.test' });
    const { id, ...data } = ada;
    expect(await listOf(new SubjectExporter(app.encrypter).exportSubject(id))).toMatchObject([
      { data: { ...data, home } },
    ]);

    for (const erased of ['a', 'b']) await app.keys.eraseSubject(erased);
    await app.settle();
    const rows = JSON.stringify(await stored());
    expect(rows).not.toMatch(/Ada@|Ada King|\+1 555|likes tea|High Street|bo@/);
    expect(rows.includes('gdpr2:')).toBe(step === 'migrate');
    const erased = { email: '[erased]', phone: '', name: '', note: '', home: { street: '' } };
    expect(await members.findOneBy({ id })).toMatchObject(erased);
    expect([await find({ email: '[erased]' }), await find({ email: 'cy@x.test' })]).toEqual([[], ['c']]);
    expect((await failureOf(members.update(id, { note: 'back' }))).code).toBe('GDPR-6004');
    await members.insert({ id: 'x', email: ada.email });

    await changeClear(id, 'note', 'written back');
    expect(await members.findOneBy({ id })).toMatchObject(erased);
    await backfill(source);
    expect(JSON.stringify(await stored())).not.toContain('written back');
  });

  it('backfills the indexes alone, also where stale tokens are in the way', async () => {
    const { source, members, insertClear, changeClear, stored } = await start('prepare');
    await members.save(['a', 'b'].map((id) => ({ id, email: `${id}@x.test` })));
    await changeClear('a', 'email', 'b@x.test');
    await changeClear('b', 'email', 'a@x.test');
    await insertClear({ id: 'c', email: 'c@x.test', note: 'plain' });
    expect(await problemsOf(source, { indexesOnly: true })).toEqual(['3 index Member.email']);
    expect(await backfill(source, { indexesOnly: true, batchSize: 1 })).toMatchObject({
      changed: 3,
      skipped: [],
    });
    expect(await problemsOf(source, { indexesOnly: true })).toEqual([]);

    const before = await stored();
    expect((await backfill(source)).skipped).toMatchObject([
      { column: 'Member.email', count: 3, reason: expect.stringContaining("rollout: 'prepare'") },
      { column: 'Member.note', count: 1 },
    ]);
    expect([await stored(), before.map(({ email }) => email)]).toEqual([
      before,
      ['b@x.test', 'a@x.test', 'c@x.test'],
    ]);
    expect((await rolloutStatusOf(source))[0]).toMatchObject({
      clear: 3,
      nextStep: expect.stringContaining("deploy rollout: 'migrate'"),
    });
  });

  it('tells a duplicate from a missing token, and leaves it where look-ups find it', async () => {
    const { source, insertClear, find, stored } = await start('migrate');
    await insertClear(
      { id: 'a', email: 'ada@x.test', phone: '1' },
      { id: 'b', email: 'ADA@x.test', phone: '2' },
    );
    await insertClear({ id: 'c', club: 2, phone: '1' });
    const duplicate = '1 duplicate Member.email';
    expect(await problemsOf(source, { indexesOnly: true })).toEqual([
      duplicate,
      '2 index Member.email',
      '3 index Member.phone',
    ]);
    const [before, dry] = [await stored(), await backfill(source, { dryRun: true })];
    expect([await stored(), await app.keys.previewErasure('a')]).toEqual([
      before,
      [{ prefix: '', state: 'none' }],
    ]);
    expect(dry).toMatchObject({ changed: 3, skipped: [{ column: 'Member.email', count: 1 }] });
    expect(await backfill(source)).toEqual(dry);
    expect(await problemsOf(source)).toEqual([duplicate, '1 index Member.email', '1 plaintext Member.email']);
    expect(await find({ email: 'ada@x.test' })).toEqual(['a', 'b']);
    expect((await rolloutStatusOf(source))[0].nextStep).toMatch(/no backfill can index/);
  });

  it('says in a dry run which values will not fit', async () => {
    const { source, insertClear } = await start('migrate');
    await insertClear({ id: 'a', email: 'a'.repeat(190) });
    expect((await backfill(source, { dryRun: true })).skipped).toMatchObject([
      { column: 'Member.email', reason: expect.stringContaining('Widen the column') },
    ]);
  });

  it('goes on finding clear rows, and warns, if the option is removed too soon', async () => {
    const warning = vi.spyOn(process, 'emitWarning').mockImplementation(() => undefined);
    onTestFinished(() => warning.mockRestore());
    await (await start('migrate')).insertClear({ id: 'a', email: 'ada@x.test' });
    const { source, members, find } = await start('done');
    expect(await find({ email: 'ada@x.test' })).toEqual(['a']);
    await expect(members.insert({ id: 'x', email: 'ada@x.test' })).rejects.toEqual(isDuplicate);
    expect(warning.mock.calls).toMatchObject([
      [expect.stringMatching(/^Member.email has rows that are not/), {}],
    ]);

    await backfill(source);
    app.statements.length = 0;
    expect([await find({ email: 'ada@x.test' }), app.statements.join().includes('ada@')]).toEqual([
      ['a'],
      false,
    ]);
  });

  it('decrypts chosen columns for a rollback, and keeps their tokens', async () => {
    await (await start('migrate')).members.save({ ...ada });
    const { source, stored } = await start('prepare');
    await backfill(source, { to: 'plaintext', columns: ['Member.email'] });
    expect(await stored()).toMatchObject([
      { email: ada.email, emailIndex: expect.any(String), name: ciphertext },
    ]);
    expect((await failureOf(backfill(source, { columns: ['Member.mail'] }))).code).toBe('GDPR-4001');
  });

  it('leaves no two erased rows with one value in a unique column', async () => {
    const { source, members, stored } = await start('done');
    for (const id of ['a', 'b', 'c']) {
      await members.save({ id, email: `${id}@x.test` });
      await app.keys.eraseSubject(id);
    }
    await app.settle();
    for (const batchSize of [2, 500]) {
      await backfill(source, { to: 'plaintext', batchSize });
      expect((await stored()).map(({ email }) => email)).toEqual(['[erased]', null, null]);
    }
  });

  it('keeps to a rate, and stops while it waits', async () => {
    const { source, insertClear } = await start('migrate');
    await insertClear(...[...'abcd'].map((id) => ({ id, note: id })));
    const [started, sizes] = [performance.now(), []];
    await backfill(source, { rowsPerSecond: 3, onProgress: ({ scanned }) => sizes.push(scanned) });
    expect([sizes, performance.now() - started > 990]).toEqual([[3, 4], true]);

    const stop = new AbortController();
    const onProgress = () => void setImmediate(() => stop.abort(new Error('enough')));
    await expect(backfill(source, { rowsPerSecond: 1, signal: stop.signal, onProgress })).rejects.toThrow(
      'enough',
    );
  });
});
