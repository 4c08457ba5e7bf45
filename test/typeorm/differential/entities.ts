import {
  Column,
  DeleteDateColumn,
  Entity,
  JoinColumn,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  VersionColumn,
} from 'typeorm';
import { DataSubjectId, PersonalData } from '../../../lib/core';
import { BlindIndex, Searchable } from '../../../lib/typeorm';
import type { Random } from './random';

export type Shape = ReturnType<typeof randomShape>;

export function randomShape(random: Random) {
  return {
    id: random.pick(['given', 'increment', 'uuid'] as const),
    isEmailUnique: random.chance(),
    isNameRequired: random.chance(30),
    hasTransformer: random.chance(30),
    hasAddress: random.chance(40),
    hasTags: random.chance(40),
    hasVersion: random.chance(40),
    hasSoftDelete: random.chance(40),
    searchIndex: random.pick([undefined, 'prefix', 'substring'] as const),
  };
}

const reversed = (text) => (typeof text === 'string' ? [...text].reverse().join('') : text);

/** The same entities with the library's decorators, or without. `code` names a person whatever the id is. */
export function entitiesOf(shape: Shape, isProtected: boolean) {
  class Address {}
  class Person {}
  class Memo {}
  const on = (type, name: string, column, ...ours) => {
    for (const decorate of [column, ...(isProtected ? ours : [])].flat()) decorate(type.prototype, name);
  };
  const id = {
    given: PrimaryColumn('varchar'),
    increment: PrimaryGeneratedColumn(),
    uuid: PrimaryGeneratedColumn('uuid'),
  };
  const transformer = shape.hasTransformer ? { to: reversed, from: reversed } : undefined;

  on(Person, 'id', id[shape.id], DataSubjectId());
  on(Person, 'code', Column('varchar', { unique: true }));
  on(Person, 'score', Column('integer', { default: 0 }));
  on(
    Person,
    'email',
    Column('varchar', { length: 250, nullable: true, unique: shape.isEmailUnique }),
    PersonalData(),
    BlindIndex(),
  );
  on(Person, 'name', Column('text', { nullable: !shape.isNameRequired, transformer }), PersonalData());
  on(
    Person,
    'nick',
    Column('text', { nullable: true }),
    PersonalData(),
    Searchable({ index: shape.searchIndex }),
  );
  on(
    Person,
    'memos',
    OneToMany(() => Memo, 'person', { cascade: true }),
  );
  if (shape.hasTags) on(Person, 'tags', Column('simple-array', { nullable: true }), PersonalData());
  if (shape.hasVersion) on(Person, 'version', VersionColumn({ default: 1 }));
  if (shape.hasSoftDelete) on(Person, 'deletedAt', DeleteDateColumn());
  if (shape.hasAddress)
    on(
      Person,
      'address',
      Column(() => Address),
    );
  on(Address, 'city', Column('text', { nullable: true }), PersonalData());

  on(Memo, 'number', PrimaryColumn('integer'));
  on(
    Memo,
    'person',
    [ManyToOne(() => Person, 'memos', { onDelete: 'CASCADE', nullable: false }), JoinColumn()],
    DataSubjectId(),
  );
  on(Memo, 'text', Column('text', { nullable: true }), PersonalData());

  Entity('person')(Person);
  Entity('memo')(Memo);
  return { Person: Person as any, Memo: Memo as any };
}
