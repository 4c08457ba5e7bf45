import { Type } from 'class-transformer';
import { json } from 'node:stream/consumers';
import { Column, DataSource, Entity, EntitySchema, PrimaryColumn } from 'typeorm';
import { EncryptionTransformer } from 'typeorm-encrypted';
import { expect, it } from 'vitest';
import {
  DataSubjectId,
  DeepPersonalData,
  PersonalData,
  SerializedPersonalData,
  SubjectExporter,
} from '../../lib/core';
import { backfill, checkDataSource } from '../../lib/typeorm';
import { describeOnEach } from '../support/databases';
import { Account, Customer, Purchase } from '../support/entities';
import { ciphertext, failureOf, listOf, Note } from '../support/kit';
import { useProtectedSource } from '../support/protected-source';

@Entity('transfer')
class Transfer {
  @PrimaryColumn('integer') id: number;
  @Column('varchar') @DataSubjectId({ group: 'from' }) sender: string;
  @Column('varchar') @DataSubjectId({ group: 'to' }) receiver: string;
  @Column('text', { nullable: true }) @PersonalData({ group: 'from' }) senderName: string;
  @Column('text', { nullable: true }) @PersonalData({ group: 'to' }) receiverName: string;
  @Column('simple-json', { nullable: true }) @DeepPersonalData() @Type(() => Note) notes: Note[];
  @SerializedPersonalData({ group: 'from' }) amount: bigint;
  @Column('text', { nullable: true }) amountEncrypted: string;
}

describeOnEach('maintenance', (dialect) => {
  const db = useProtectedSource(dialect, [Account, Customer, Purchase, Transfer]);
  const accounts = () => db.repository(Account);
  const plainRows = (length: number) =>
    Array.from({ length }, (_, index) => ({ id: `s${index}`, email: `mail ${index}` }));
  const problems = async () =>
    (await checkDataSource(db.source)).problems.map(
      ({ column, kind, count }) => `${count} ${kind} ${column}`,
    );
  const sortedRows = async () => (await db.rows(Account)).sort((a, b) => a.id.localeCompare(b.id));

  it('encrypts and indexes plaintext, and leaves version and date alone', async () => {
    await db.insertRaw(
      Account,
      plainRows(25).map((row) => ({ ...row, updatedAt: '2020-01-01 00:00:00' })),
    );
    const before = await sortedRows();
    expect(await problems()).toEqual(['25 plaintext Account.email', '25 index Account.email']);
    expect(await backfill(db.source, { batchSize: 10 })).toEqual({
      scanned: 25,
      changed: 25,
      contested: 0,
      skipped: [],
    });
    expect(await sortedRows()).toEqual(
      before.map((row) => ({ ...row, email: ciphertext, emailIndex: expect.any(String) })),
    );
    expect([
      await problems(),
      (await accounts().findOneBy({ email: 'MAIL 7' })).id,
      (await backfill(db.source)).changed,
    ]).toEqual([[], 's7', 0]);
  });

  it('moves from the Axon format and an old generation, and back to plaintext', async () => {
    db.restart({ format: 'axon' });
    await accounts().insert(plainRows(2));
    db.restart();
    await accounts().insert({ id: 'z', email: 'rotated' });
    await db.kit.keys.rotate('z');
    expect([await problems(), (await checkDataSource(db.source)).ok]).toEqual([
      ['3 outdated Account.email'],
      true,
    ]);
    expect([(await backfill(db.source)).changed, await problems()]).toEqual([3, []]);
    await db.kit.keys.eraseSubject('s0');
    await backfill(db.source, { to: 'plaintext' });
    expect((await sortedRows()).map(({ email, emailIndex }) => [email, emailIndex])).toEqual([
      ['[erased]', null],
      ['mail 1', null],
      ['rotated', null],
    ]);
  });

  it('resumes from a checkpoint that shows no id', async () => {
    await db.insertRaw(Account, plainRows(30));
    const stop = new AbortController();
    let resumeFrom: string;
    const onProgress = ({ checkpoint }) => ((resumeFrom = checkpoint), stop.abort());
    await failureOf(backfill(db.source, { batchSize: 10, signal: stop.signal, onProgress }));
    expect(Buffer.from(resumeFrom, 'base64url').toString()).not.toContain('Account');
    expect(await backfill(db.source, { resumeFrom })).toMatchObject({ scanned: 20, changed: 20 });
  });

  it('never overwrites a concurrent write', async () => {
    await db.insertRaw(Account, plainRows(3));
    db.shared.around = async (method, call, [rows]) => {
      if (method === 'create' && rows.length === 3)
        await db.source.query(`UPDATE account SET email = 'MAIL 1' WHERE id = 's1'`);
      return call();
    };
    await backfill(db.source);
    expect([(await accounts().findOneBy({ id: 's1' })).email, await problems()]).toEqual(['MAIL 1', []]);
  });

  it('drops the plaintext of an erased subject, and reports what it cannot read', async () => {
    await db.insertRaw(Account, [
      ...plainRows(1),
      { id: 'cut', email: (await db.kit.write('cut', 'x')).slice(0, -3) },
    ]);
    await db.kit.keys.eraseSubject('s0');
    expect((await backfill(db.source)).skipped).toMatchObject([{ column: 'Account.email', count: 1 }]);
    expect([(await accounts().findOneBy({ id: 's0' })).email, await problems()]).toEqual([
      '[erased]',
      ['1 unreadable Account.email'],
    ]);
  });

  it('takes over rows that typeorm-encrypted wrote', async () => {
    const transformer = new EncryptionTransformer({
      key: 'e4'.repeat(32),
      algorithm: 'aes-256-gcm',
      ivLength: 16,
    });
    const Old = new EntitySchema<any>({
      name: 'account',
      columns: { id: { type: 'varchar', primary: true }, email: { type: 'text', transformer } },
    });
    const old = await new DataSource({ ...db.database.options, entities: [Old] }).initialize();
    await old.manager.insert(Old, plainRows(5));
    await old.destroy();
    db.restart({ legacyDecrypter: (stored) => transformer.from(stored) });
    expect([(await accounts().findOneBy({ id: 's3' })).email, (await problems())[0]]).toEqual([
      'mail 3',
      '5 legacy Account.email',
    ]);
    await backfill(db.source);
    db.restart({ plaintext: 'reject' });
    expect((await accounts().findOneBy({ email: 'mail 3' })).id).toBe('s3');
  });

  it("exports a subject's data from every table and source, and never another's", async () => {
    const { id } = await db
      .repository(Customer)
      .save({ name: 'canary me', purchases: [{ address: 'canary home' }] });
    await db.repository(Customer).save({ name: 'canary other', purchases: [{ address: 'canary other' }] });
    await db.repository(Customer).softDelete(id);
    await db.repository(Transfer).insert([
      {
        id: 1,
        sender: id,
        receiver: 'other',
        senderName: 'canary me',
        receiverName: 'canary other',
        amount: 5n,
      },
      {
        id: 2,
        sender: 'other',
        receiver: 'third',
        senderName: 'canary other',
        notes: [new Note('other', 'canary other'), new Note(id, 'canary note')],
      },
    ]);
    const exporter = new SubjectExporter(db.kit.encrypter);
    const log = await db.kit.encrypter.encrypt([
      new Note(id, 'canary event'),
      new Note('other', 'canary other'),
    ]);
    exporter.addSource({ name: 'log', read: () => log });
    expect(await json(await exporter.exportSubjectAsJson(id.toUpperCase()))).toEqual([
      { source: 'customer', type: 'Customer', key: { id }, data: { name: 'canary me' } },
      { source: 'purchase', type: 'Purchase', key: { id: 1 }, data: { address: 'canary home' } },
      {
        source: 'transfer',
        type: 'Transfer',
        key: { id: 1 },
        data: { senderName: 'canary me', amount: '5' },
      },
      {
        source: 'transfer',
        type: 'Transfer',
        key: { id: 2 },
        data: { notes: { 'Note.text': 'canary note' } },
      },
      { source: 'log', type: 'Note', data: { text: 'canary event' } },
    ]);
    await db.kit.keys.eraseSubject(id);
    expect([
      await listOf(exporter.exportSubject(id)),
      await json(await exporter.exportSubjectAsJson("x' OR 1=1")),
    ]).toEqual([[], []]);
  });
});
