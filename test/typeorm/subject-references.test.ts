import { Column, DataSource, Entity, ForeignKey, ManyToOne, PrimaryColumn } from 'typeorm';
import { describe, expect, it, onTestFinished } from 'vitest';
import { DataSubjectId, PersonalData } from '../../lib/core';
import { protectDataSource } from '../../lib/typeorm';
import { failureOf, kitOn } from '../support/kit';

@Entity('owner')
class Owner {
  @PrimaryColumn('varchar') id: string;
}

describe.each<[string, (actions: object) => any[], unknown]>([
  ['a relation', (actions) => [ManyToOne(() => Owner, actions)], { id: 'a' }],
  [
    '@ForeignKey',
    (actions) => [Column('varchar', { nullable: true }), ForeignKey(() => Owner, actions)],
    'a',
  ],
])('a subject that refers to another table by %s', (_name, referenceWith, owner) => {
  function sourceWith(actions: object) {
    class Pet {
      @PrimaryColumn('integer') id: number;
      @Column('text') @PersonalData() name: string;
    }
    for (const decorator of [...referenceWith(actions), DataSubjectId()]) decorator(Pet.prototype, 'owner');
    Entity('pet')(Pet);
    const source = new DataSource({
      type: 'better-sqlite3',
      database: ':memory:',
      entities: [Owner, Pet],
      synchronize: true,
    });
    onTestFinished(async () => void (source.isInitialized && (await source.destroy())));
    return protectDataSource(source, kitOn().encrypter);
  }

  it.each(['SET NULL', 'DEFAULT'])('is refused at start-up with onDelete %s', async (onDelete) => {
    expect((await failureOf(sourceWith({ onDelete }).initialize())).message).toMatch(
      /^GDPR-4102: Pet.name would lose its subject/,
    );
  });

  it.each(['CASCADE', 'SET NULL'])('cannot be changed by the database with onUpdate %s', async (onUpdate) => {
    const { manager } = await sourceWith({ onUpdate }).initialize();
    await manager.insert(Owner, { id: 'a' });
    await manager.insert('pet', { id: 1, name: 'Rex', owner });
    expect((await failureOf(manager.update(Owner, 'a', { id: 'b' }))).code).toBe('GDPR-4103');
    expect(await manager.find('pet')).toMatchObject([{ name: 'Rex' }]);
  });
});
