// One set of tests for `records`, run on TypeORM's adapter and on one that shares no code with it.
import { Type } from 'class-transformer';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { beforeEach, describe, expect, it } from 'vitest';
import {
  DataSubjectId,
  DeepPersonalData,
  PersonalData,
  SerializedPersonalData,
  SubjectExporter,
} from '../../lib/core';
import { BlindIndex, RecordCodec, RecordSet, Searchable } from '../../lib/core/spi';
import { backfill, checkDataSource } from '../../lib/typeorm';
import { describeOnEach } from '../support/databases';
import { ciphertext, failureOf, kitOn, listOf, Note, sharedStore } from '../support/kit';
import { MemoryStore } from '../support/memory-store';
import { useProtectedSource } from '../support/protected-source';

@Entity('member')
class Member {
  @PrimaryColumn('varchar') @DataSubjectId() id: string;
  @Column('text', { nullable: true, unique: true })
  @PersonalData({ replacement: '[erased]' })
  @BlindIndex({ normalize: 'case' })
  @Searchable({ index: 'substring' })
  email: string;
  @Column('simple-json', { nullable: true }) @DeepPersonalData() @Type(() => Note) notes: Note[];
  @SerializedPersonalData() points: bigint;
  @Column('text', { nullable: true }) pointsEncrypted: string;
}

function inMemory() {
  const shared = sharedStore();
  const kit = kitOn(shared.engine({ maxStalenessMs: 0 }));
  const codec = new RecordCodec(kit.encrypter);
  const store = new MemoryStore(codec, Member, ['email']);
  const set = new RecordSet(codec, () => [store]);
  set.attach();
  const empty = { email: null, emailIndex: null, emailTokens: null, notes: null, pointsEncrypted: null };
  return {
    shared,
    kit,
    save: (member) => store.save(member),
    all: () => store.load(),
    findByEmail: (email) => store.findBy('email', email),
    rows: async () => store.rows,
    insertRaw: async (rows) => void store.rows.push(...rows.map((row) => ({ ...empty, ...row }))),
    setRawEmail: async (id, email) => void (store.rows.find((row) => row.id === id).email = email),
    backfill: (options?) => set.backfill(options),
    check: (options?) => set.check(options),
  };
}

function recordTests(open: () => ReturnType<typeof inMemory>) {
  let db: ReturnType<typeof open>;
  beforeEach(() => void (db = open()));
  const clearRows = (length: number) =>
    Array.from({ length }, (_, at) => ({ id: `m${at}`, email: `mail ${at}` }));
  const problems = async () =>
    (await db.check()).problems.map(({ count, kind, column }) => `${count} ${kind} ${column}`);
  const idsOf = async (email: string) => (await db.findByEmail(email)).map(({ id }) => id);
  const stored = async () => (await db.rows()).toSorted((a, b) => a.id.localeCompare(b.id));

  it('stores flat, nested and serialized values encrypted, and finds them by their index', async () => {
    await db.save({ id: 'a', email: 'Canary@example.com', notes: [new Note('b', 'canary')], points: 7n });
    expect(await stored()).toMatchObject([{ email: ciphertext, pointsEncrypted: ciphertext }]);
    expect(JSON.stringify(await stored())).not.toMatch(/canary/i);
    expect(await db.findByEmail('canary@EXAMPLE.com')).toMatchObject([
      { id: 'a', email: 'Canary@example.com', notes: [{ id: 'b', text: 'canary' }], points: 7n },
    ]);
  });

  it("clears an erased subject's tokens, and no others", async () => {
    for (const member of clearRows(2)) await db.save(member);
    await db.kit.keys.eraseSubject('m0');
    await db.kit.engine.keys.hooks.drain();
    expect((await stored()).map(({ emailIndex }) => emailIndex)).toEqual([null, expect.any(String)]);
    expect((await stored()).map(({ emailTokens }) => emailTokens.length > 0)).toEqual([false, true]);
    expect(await problems()).toEqual([]);
    expect([await idsOf('mail 0'), await idsOf('mail 1')]).toEqual([[], ['m1']]);
    expect((await db.all()).map(({ email }) => email).sort()).toEqual(['[erased]', 'mail 1']);
  });

  it('finds clear rows, and encrypts and indexes them in batches', async () => {
    await db.insertRaw(clearRows(25));
    expect(await problems()).toEqual(['25 plaintext Member.email', '25 index Member.email']);
    expect(await db.backfill({ batchSize: 10 })).toEqual({
      scanned: 25,
      changed: 25,
      contested: 0,
      skipped: [],
    });
    expect((await stored()).map(({ email }) => email)).toEqual(Array(25).fill(ciphertext));
    expect([await problems(), await idsOf('MAIL 7'), (await db.backfill()).changed]).toEqual([[], ['m7'], 0]);
  });

  it('finds and repairs search tokens that another writer has left behind', async () => {
    for (const member of clearRows(2)) await db.save(member);
    const before = await stored().then(structuredClone);
    await db.setRawEmail('m1', await db.kit.write('m1', 'mail 1 and more'));
    await db.backfill();
    const after = await stored();
    expect([after[0].emailTokens, await problems()]).toEqual([before[0].emailTokens, []]);
    expect(after[1].emailTokens.length).toBeGreaterThan(before[1].emailTokens.length);
  });

  it('moves to a new generation, and back to plaintext', async () => {
    for (const member of clearRows(2)) await db.save(member);
    await db.kit.keys.rotate('m1');
    expect([await problems(), (await db.check()).ok]).toEqual([['1 outdated Member.email'], true]);
    expect([(await db.backfill()).changed, await problems()]).toEqual([1, []]);
    await db.backfill({ to: 'plaintext' });
    expect(await stored()).toMatchObject(
      clearRows(2).map((row) => ({ ...row, emailIndex: null, emailTokens: null })),
    );
  });

  it('resumes from a checkpoint', async () => {
    await db.insertRaw(clearRows(30));
    const stop = new AbortController();
    let resumeFrom: string;
    const onProgress = ({ checkpoint }) => ((resumeFrom = checkpoint), stop.abort());
    await failureOf(db.backfill({ batchSize: 10, signal: stop.signal, onProgress }));
    expect(await db.backfill({ resumeFrom })).toMatchObject({ scanned: 20, changed: 20 });
  });

  it('never overwrites a write that comes between its read and its own', async () => {
    await db.insertRaw(clearRows(3));
    let hasWritten = false;
    db.shared.around = async (method, call, [rows]) => {
      if (method === 'create' && rows.length >= 3 && !hasWritten) {
        hasWritten = true;
        await db.setRawEmail('m1', 'newer');
      }
      return call();
    };
    await db.backfill();
    expect([await idsOf('newer'), await idsOf('mail 1'), await problems()]).toEqual([['m1'], [], []]);
  });

  it('encrypts a duplicate without its token, and goes on', async () => {
    await db.insertRaw([...clearRows(3), { id: 'twin', email: 'MAIL 1' }]);
    expect(await db.backfill()).toMatchObject({
      changed: 4,
      skipped: [{ column: 'Member.email', count: 1 }],
    });
    expect([await idsOf('mail 1'), await problems()]).toEqual([['m1'], ['1 index Member.email']]);
  });

  it('drops the plaintext of an erased subject, and names the row that it cannot read', async () => {
    await db.insertRaw([
      ...clearRows(1),
      { id: 'cut', email: (await db.kit.write('cut', 'x')).slice(0, -3) },
    ]);
    await db.kit.keys.eraseSubject('m0');
    expect((await db.backfill()).skipped).toMatchObject([{ column: 'Member.email', count: 1 }]);
    const found = [];
    await db.check({ onProblem: (problem) => found.push(problem) });
    expect(found).toEqual([{ column: 'Member.email', kind: 'unreadable', key: { id: 'cut' } }]);
    expect(JSON.stringify(await stored())).not.toContain('mail 0');
  });

  it("exports a subject's share, also from inside another's record", async () => {
    await db.save({ id: 'a', email: 'of a', notes: [new Note('b', 'about b')], points: 7n });
    await db.save({ id: 'b', email: 'of b' });
    const exportOf = (id: string) => listOf(new SubjectExporter(db.kit.encrypter).exportSubject(id));
    const record = { source: 'member', type: 'Member' };
    expect(await exportOf('a')).toEqual([
      { ...record, key: { id: 'a' }, data: { email: 'of a', points: '7' } },
    ]);
    expect(await exportOf('b')).toEqual([
      { ...record, key: {}, data: { notes: { 'Note.text': 'about b' } } },
      { ...record, key: { id: 'b' }, data: { email: 'of b' } },
    ]);
  });
}

describe('records in memory', () => recordTests(inMemory));

describeOnEach(
  'records through TypeORM',
  (dialect) => {
    const db = useProtectedSource(dialect, [Member]);
    recordTests(() => ({
      shared: db.shared,
      kit: db.kit,
      save: (member) => db.repository(Member).save(member),
      all: () => db.repository(Member).find(),
      findByEmail: (email) => db.repository(Member).findBy({ email }),
      rows: () => db.rows(Member),
      insertRaw: (rows) => db.insertRaw(Member, rows),
      setRawEmail: (id, email) => db.source.query(`UPDATE member SET email = '${email}' WHERE id = '${id}'`),
      backfill: (options) => backfill(db.source, options),
      check: (options) => checkDataSource(db.source, options),
    }));
  },
  ['sqlite', 'postgres'],
);
