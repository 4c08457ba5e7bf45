import { Type } from 'class-transformer';
import {
  AfterInsert,
  AfterLoad,
  BeforeInsert,
  BeforeUpdate,
  ChildEntity,
  Column,
  Entity,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  TableInheritance,
  Tree,
  TreeChildren,
  TreeParent,
} from 'typeorm';
import { expect, it } from 'vitest';
import {
  DataSubjectId,
  DeepPersonalData,
  keepYear,
  PersonalData,
  SerializedPersonalData,
} from '../../lib/core';
import { describeOnEach } from '../support/databases';
import { ciphertext, failureOf, make, Note } from '../support/kit';
import { useProtectedSource } from '../support/protected-source';

class Address {
  @Column('text', { nullable: true }) @PersonalData() street: string;
  @Column('varchar', { nullable: true }) country: string;
}

class Guardian {
  @Column('varchar', { nullable: true }) @DataSubjectId() ref: string;
  @Column(() => Address) home: Address;
}

@Entity('person')
@TableInheritance({ column: { type: 'varchar', name: 'kind' } })
class Person {
  @PrimaryColumn('varchar') @DataSubjectId() id: string;
  @Column(() => Address) home: Address;
}

@ChildEntity()
class Pupil extends Person {
  @Column('text', { nullable: true }) @PersonalData() grade: string;
  @Column(() => Guardian) guardian: Guardian;
}

function treeOf(kind: any) {
  @Entity(kind.replace('-', '_'))
  @Tree(kind)
  class Relative {
    @PrimaryGeneratedColumn() @DataSubjectId({ prefix: `${kind}:` }) id: number;
    @Column('text') @PersonalData() name: string;
    @TreeChildren() children: any[];
    @TreeParent() parent: any;
  }
  return Object.defineProperty(Relative, 'name', { value: kind.replace('-', '') });
}
const TREES = ['closure-table', 'materialized-path', 'nested-set'].map(treeOf);

describeOnEach('entity shapes', (dialect) => {
  const isPostgres = dialect === 'postgres';
  const seen: string[] = [];
  const shouting = { to: (value) => value?.toUpperCase(), from: (value) => value?.toLowerCase() };

  @Entity('record')
  class Record {
    @PrimaryColumn('varchar') @DataSubjectId() id: string;
    @Column(isPostgres ? 'bytea' : 'blob', { nullable: true }) @PersonalData() photo: Buffer;
    @Column('simple-array', { nullable: true }) @PersonalData() tags: string[];
    @Column(isPostgres ? 'text' : 'simple-json', { nullable: true, array: isPostgres })
    @PersonalData()
    phones: string[];
    @Column(isPostgres ? 'jsonb' : 'json', { nullable: true })
    @DeepPersonalData()
    @Type(() => Address)
    places: Address[];
    @Column('simple-json', { nullable: true }) @PersonalData({ scope: 'value' }) answers: object;
    @Column('simple-json', { nullable: true }) outbox: object;
    @SerializedPersonalData({ replacement: keepYear() }) born: Date;
    @Column('text', { nullable: true }) bornEncrypted: string;
    @SerializedPersonalData({ storageField: 'vault' }) limits: any;
    @Column(isPostgres ? 'bytea' : 'blob', { nullable: true }) vault: Buffer;
  }

  @Entity('watched')
  class Watched {
    @PrimaryGeneratedColumn('uuid') @DataSubjectId() id: string;
    @Column('text', { transformer: shouting }) @PersonalData() text: string;
    @BeforeInsert() beforeInsert() {
      this.text += ' amended';
    }
    @AfterInsert() afterInsert() {
      seen.push(`inserted ${this.text} ${this.id?.length}`);
    }
    @BeforeUpdate() beforeUpdate() {
      seen.push(`updating ${this.text}`);
    }
    @AfterLoad() afterLoad() {
      seen.push(`loaded ${this.text}`);
    }
  }

  const db = useProtectedSource(dialect, [Person, Pupil, Record, Watched, ...TREES]);

  it('protects embeddeds and single-table children, each under the nearest subject', async () => {
    const home = (street) => ({ street, country: 'NO' });
    await db.repository(Pupil).save({
      id: 'p',
      grade: 'canary A',
      home: home('canary 1'),
      guardian: { ref: 'g', home: home('canary 2') },
    });
    await db.repository(Person).insert({ id: 'q', home: home('canary 3') });
    await db.repository(Person).update('q', { home: { street: 'canary 4' } });
    await db.kit.keys.eraseSubject('p');
    expect(await db.repository(Person).find({ order: { id: 'ASC' } })).toMatchObject([
      { grade: '', home: home(''), guardian: { home: home('canary 2') } },
      { home: home('canary 4') },
    ]);
  });

  it.each(TREES.map((tree) => [tree.name, tree]))('protects a %s tree', async (_name, Relative) => {
    const tree = db.source.getTreeRepository<any>(Relative);
    const root = await tree.save(make(Relative as any, { name: 'canary root' }));
    const child = await tree.save(make(Relative as any, { name: 'canary child', parent: root }));
    await tree.save(make(Relative as any, { name: 'canary leaf', parent: child }));
    await db.kit.keys.eraseSubject(child.id, { of: Relative });
    expect(await tree.findTrees()).toMatchObject([
      { name: 'canary root', children: [{ name: '', children: [{ name: 'canary leaf' }] }] },
    ]);
    expect((await tree.findAncestors(child)).map(({ name }) => name).sort()).toEqual(['', 'canary root']);
  });

  it('protects binary, array, JSON and serialized columns', async () => {
    const values = () => ({
      id: 'r',
      photo: Buffer.from('canary'),
      tags: ['canary, one', 'canary two'],
      phones: ['canary', null],
      answers: { pet: 'canary' },
      places: [{ street: 'canary', country: 'NO' }],
      born: new Date('1984-03-09'),
      limits: new Map([['canary', 5n]]),
    });
    const record = await db.repository(Record).save(values());
    expect(record).toMatchObject(values());
    expect(await db.repository(Record).findOneBy({ id: 'r' })).toMatchObject(values());
    await db.kit.keys.eraseSubject('r');
    const erased = await db.repository(Record).findOneBy({ id: 'r' });
    expect(erased).toMatchObject({
      photo: null,
      tags: ['', ''],
      phones: ['', null],
      answers: { pet: '' },
      places: [{ street: '', country: 'NO' }],
      born: new Date('1984-01-01'),
      limits: new Map(),
    });
    await db.repository(Record).delete('r');
    await db.repository(Record).insert(erased);
    expect(await db.repository(Record).findOneBy({ id: 'r' })).toEqual(erased);
  });

  it('notices a change to the clear side of a serialized field, and to JSON', async () => {
    const records = db.repository(Record);
    await records.save(
      records.create({ id: 'r', born: new Date(1), limits: { daily: 1 }, places: [{ street: 'canary' }] }),
    );
    const record = await records.findOneBy({ id: 'r' });
    db.statements.length = 0;
    await records.save(record);
    expect(db.statements.filter((statement) => statement.startsWith('UPDATE'))).toEqual([]);
    record.limits.daily = 2;
    record.places[0].street = 'canary 2';
    await records.save(Object.assign(record, { born: null }));
    expect(await records.findOneBy({ id: 'r' })).toMatchObject({
      born: null,
      limits: { daily: 2 },
      places: [{ street: 'canary 2' }],
    });
    await records.update('r', { born: new Date(7) });
    await records.upsert({ id: 'r', limits: 'canary' }, ['id']);
    expect(await records.findOneBy({ id: 'r' })).toMatchObject({ born: new Date(7), limits: 'canary' });
  });

  it('refuses a clear decorated object in an undecorated JSON column', async () => {
    const outbox = { event: new Note('r', 'canary') };
    expect((await failureOf(db.repository(Record).insert({ id: 'r', outbox }))).message).toMatch(
      /would store Note.text unencrypted/,
    );
    await db
      .repository(Record)
      .insert({ id: 'r', outbox: await db.kit.encrypter.encrypt(outbox, { search: true }) });
    expect((await db.repository(Record).findOneBy({ id: 'r' })).outbox.event.text).toEqual(ciphertext);
  });

  it.each(['save', 'insert'])(
    'shows listeners, subscribers and transformers plaintext (%s)',
    async (method) => {
      seen.length = 0;
      db.source.subscribers.push({
        beforeInsert: ({ entity }) => void seen.push(`subscriber ${entity.text}`),
      });
      const watched = make(Watched, { text: 'canary' });
      await db.repository(Watched)[method](watched);
      db.source.subscribers.pop();
      await db.repository(Watched).save(Object.assign(watched, { text: 'canary 2' }));
      expect(seen).toEqual([
        'subscriber canary amended',
        'inserted canary amended 36',
        'loaded canary amended',
        'updating canary 2',
      ]);
      expect(await db.kit.read(watched.id, (await db.rows(Watched))[0].text)).toBe('CANARY 2');
    },
  );
});
