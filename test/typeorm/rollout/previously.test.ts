import { Column, Entity, PrimaryColumn, PrimaryGeneratedColumn } from 'typeorm';
import { expect, it } from 'vitest';
import {
  DataSubjectId,
  keepLast,
  PersonalData,
  SerializedPersonalData,
  SubjectExporter,
} from '../../../lib/core';
import { backfill, BlindIndex, checkDataSource } from '../../../lib/typeorm';
import { describeOnEach } from '../../support/databases';
import { failureOf, listOf } from '../../support/kit';
import { problemsOf, useReleases } from './releases';

function pilotWith(subject: object, { isLayered = false } = {}): any {
  const tenantLayer = isLayered ? PersonalData({ group: 'firm', reencrypt: true }) : () => undefined;
  @Entity('pilot')
  class Pilot {
    @PrimaryGeneratedColumn() @DataSubjectId(subject) id: number;
    @Column('integer', { default: 5 }) firm: number;
    @Column('text', { nullable: true, unique: true }) @PersonalData() @BlindIndex() email: string;
    @Column('text', { nullable: true }) @tenantLayer @PersonalData({ replacement: keepLast(2) }) card: string;
    @SerializedPersonalData() hours: number;
    @Column('text', { nullable: true }) hoursEncrypted: string;
  }
  if (isLayered) DataSubjectId({ group: 'firm', prefix: 'firm-' })(Pilot.prototype, 'firm');
  return Pilot;
}
const Before = pilotWith({});
const Moving = pilotWith({ prefix: 'pilot-', previously: [{ prefix: '' }] });
const After = pilotWith({ prefix: 'pilot-' });
const Layered = pilotWith({}, { isLayered: true });

@Entity('clerk')
class Clerk {
  @PrimaryColumn('integer') @DataSubjectId() id: number;
  @Column('text') @PersonalData() name: string;
}

describeOnEach(
  'reorganised keys',
  (dialect) => {
    const app = useReleases(dialect);
    async function start(type: any) {
      const source = await app.start([type, Clerk]);
      const pilots: any = source.getRepository(type);
      const read = async () =>
        (await pilots.find({ order: { id: 'ASC' } })).map(({ email, card }) => `${email} ${card}`);
      return { source, pilots, read, clerks: source.getRepository(Clerk) };
    }
    /** The release before writes some rows, and ends. */
    async function withPilots(count: number) {
      const before = await start(Before);
      for (let n = 1; n <= count; n++)
        await before.pilots.save({ firm: 4 + n, email: `p${n}@x`, card: `card-${n}${n}`, hours: n });
      await before.source.destroy();
    }

    it('reads, finds, exports and erases under the earlier prefix', async () => {
      await withPilots(2);
      const { pilots, read } = await start(Moving);
      expect(await pilots.findOneBy({ email: 'p2@x' })).toMatchObject({ card: 'card-22', hours: 2 });
      for (const options of [{ of: Moving }, {}])
        expect(await listOf(new SubjectExporter(app.encrypter).exportSubject(1, options))).toMatchObject([
          { data: { email: 'p1@x' } },
        ]);
      expect((await app.keys.eraseSubject(1, { of: Moving })).keys).toMatchObject([
        { prefix: 'pilot-', outcome: 'never-existed' },
        { prefix: '', outcome: 'destroyed' },
      ]);
      await app.keys.deleteKey('pilot-2');
      await app.settle();
      expect([await read(), await pilots.countBy({ email: 'p1@x' })]).toEqual([[' ****11', ' ****22'], 0]);
    });

    it('moves values, so that the option can go and erased rows stay erased', async () => {
      await withPilots(3);
      await app.keys.deleteKey(2);
      const moving = await start(Moving);
      // The third is erased under the old key only once it has a new one.
      await moving.pilots.update(3, { hours: 30 });
      await app.keys.deleteKey(3);
      await app.settle();
      expect([await problemsOf(moving.source), (await checkDataSource(moving.source)).ok]).toEqual([
        ['2 old-keys Pilot.hours', '3 old-keys Pilot.card', '3 old-keys Pilot.email'],
        false,
      ]);
      expect(await backfill(moving.source)).toMatchObject({ changed: 3, skipped: [] });
      await app.keys.deleteKey(1);

      const { source, pilots, read } = await start(After);
      expect([await read(), await problemsOf(source)]).toEqual([['p1@x card-11', ' ****22', ' ****33'], []]);
      expect((await failureOf(pilots.update(2, { email: 'back@x' }))).code).toBe('GDPR-6004');
    });

    it('refuses new data for a subject who was erased earlier, but not for a new row with that number', async () => {
      await withPilots(1);
      for (const id of [1, 2]) await app.keys.deleteKey(id);
      const { pilots, read } = await start(Moving);
      expect((await failureOf(pilots.update(1, { email: 'back@x' }))).code).toBe('GDPR-6004');
      await pilots.save({ email: 'new@x', card: 'card' });
      expect(await read()).toEqual([' ****11', 'new@x card']);
    });

    it("does not destroy an earlier key that another entity's rows still use", async () => {
      await withPilots(1);
      const { read, clerks } = await start(Moving);
      await clerks.save({ id: 1, name: 'Clerk One' });
      expect((await failureOf(app.keys.eraseSubject(1, { of: Moving }))).message).toMatch(
        /GDPR-4008: .* rows of another entity/,
      );
      expect(
        await listOf(new SubjectExporter(app.encrypter).exportSubject(1, { of: Moving })),
      ).not.toContainEqual(expect.objectContaining({ source: 'clerk' }));
      await app.keys.eraseSubject(1, { of: Moving, unprefixed: false });
      expect([await read(), (await clerks.findOneBy({ id: 1 })).name]).toEqual([[' ****11'], 'Clerk One']);
    });

    it('leaves a value under an earlier key that is held, until the new key is held too', async () => {
      await withPilots(1);
      await app.keys.hold(1, { of: Before, reason: 'case 7' });
      const { source } = await start(Moving);
      expect(await backfill(source, { columns: ['Pilot.email'] })).toMatchObject({
        changed: 0,
        skipped: [{ reason: expect.stringContaining('Repeat that call') }],
      });
      await app.keys.hold(1, { of: Moving, reason: 'case 7' });
      expect(await backfill(source)).toMatchObject({ changed: 1, skipped: [] });
    });

    it('adds a layer that was declared since, whose erasure counts at once', async () => {
      await withPilots(3);
      const { source, read } = await start(Layered);
      await app.keys.deleteKey('firm-5');
      expect([await read(), await problemsOf(source)]).toEqual([
        ['p1@x ', 'p2@x card-22', 'p3@x card-33'],
        ['3 old-keys Pilot.card'],
      ]);
      await backfill(source);
      await app.keys.reinstate('firm-5');
      await app.keys.deleteKey('firm-6');
      expect([await read(), await problemsOf(source)]).toEqual([['p1@x ', 'p2@x ', 'p3@x card-33'], []]);
    });

    it('refuses to erase a bare id whose clear rows will have a prefix', async () => {
      const { source, read } = await start(After);
      await source.query("INSERT INTO pilot (email, card) VALUES ('p1@x', 'card-11')");
      expect((await failureOf(app.keys.eraseSubject(1))).message).toMatch(/GDPR-4008: .* not encrypted yet/);
      await app.keys.eraseSubject(1, { of: After });
      await backfill(source);
      expect(await read()).toEqual([' ****11']);
    });
  },
  ['sqlite', 'postgres', 'mysql'],
);
