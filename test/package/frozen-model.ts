// The classes and clear values behind test/fixtures/format-2. Like those files, they never change.
import { Column, Entity, PrimaryColumn } from 'typeorm';
import {
  DataSubjectId,
  DeepPersonalData,
  keepLast,
  keepYear,
  PersonalData,
  PersonalDataType,
  SerializedPersonalData,
} from '../../lib/core';
import { BlindIndex } from '../../lib/typeorm';
import { make } from '../support/kit';

export const MASTER_KEY = '0f'.repeat(32);
export const PASSPHRASE = 'a frozen pâssphrase';

/** One subject for each way that an id is spelled. */
export const IDS = [
  4,
  2n ** 70n,
  'Zoë/#',
  'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11',
  Buffer.of(0, 255),
  new Date(0),
];

@PersonalDataType({ name: 'frozen.Point', revision: '3' })
class Point {
  constructor(readonly x: number) {}
}

export class Street {
  @PersonalData() name = 'Canal 1';
}

/** Every kind of field that both formats hold. */
export class Dossier {
  @DataSubjectId({ prefix: 'dossier-' }) id: string;
  @DataSubjectId({ group: 'firm' }) firm = 'firm';
  @PersonalData() text = 'Grüße 🌍';
  @PersonalData() empty = '';
  @PersonalData() long = 'x'.repeat(200);
  @PersonalData() bytes: any = Buffer.of(0, 1, 255);
  @PersonalData() list: any = ['a', ['b'], new Set(['c'])];
  @PersonalData({ scope: 'both' }) map: any = new Map([['key', 'value']]);
  @PersonalData({ replacement: keepLast(4) }) card = '4000123456789010';
  @PersonalData() @PersonalData({ group: 'firm', reencrypt: true }) layered = 'twice';
  @DeepPersonalData() street: any = new Street();
  @SerializedPersonalData({ replacement: keepYear() }) born: any = new Date('1984-05-06T07:08:09.010Z');
  @SerializedPersonalData({ storage: 'bytes' }) mixed: any = {
    ...{ big: 2n ** 70n, flag: true, nothing: undefined, zero: -0, nan: NaN, point: new Point(1) },
    ...{ map: new Map([[1, new Set([Buffer.of(1), Uint8Array.of(2)])]]), lookalike: { $type: 'Date' } },
  };
}

/** And those that only the default format holds. */
export class FullDossier extends Dossier {
  @PersonalData({ context: 'contract' }) bound = 'in context';
  @PersonalData() unpaired = 'half \ud83c';
}

export const dossierOf = (format: string, id: string) =>
  make(format === 'axon' ? Dossier : FullDossier, { id });

@Entity('frozen_member')
export class Member {
  @PrimaryColumn('integer') @DataSubjectId({ prefix: 'member-' }) id: number;
  @Column('text') @PersonalData() @BlindIndex({ normalize: true }) email: string;
  @Column('text') @PersonalData() @BlindIndex({ name: 'pinned' }) code: string;
}
