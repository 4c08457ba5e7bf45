import { Column, Entity, PrimaryColumn } from 'typeorm';
import { expect, it } from 'vitest';
import { DataSubjectId, PersonalData } from '../../lib/core';
import { describeOnEach, type Dialect } from '../support/databases';
import { failureOf } from '../support/kit';
import { useProtectedSource } from '../support/protected-source';

type Case = [column: object, kept: unknown[], respelled: unknown[]];

const MYSQL: Case[] = [
  [{ type: 'decimal' }, ['42'], ['042', '1.5']],
  [{ type: 'datetime' }, [new Date(86_400_000)], [new Date(86_400_600)]],
  [{ type: 'enum', enum: ['ada'] }, ['ada'], ['ADA']],
  [{ type: 'binary', length: 2 }, [Buffer.from('ab')], [Buffer.from('a'), 'ab']],
];
const CASES: Record<Dialect, Case[]> = {
  postgres: [
    [{ type: 'numeric', precision: 11, scale: 0 }, ['42', 43], ['0042', '4e1', '-0']],
    [{ type: 'numeric', precision: 11, scale: 2 }, ['42.00'], [42, '42.0']],
    [{ type: 'macaddr' }, ['08:00:2b:01:02:03'], ['08-00-2B-01-02-03']],
    [{ type: 'inet' }, ['2001:db8::1', '10.0.0.1/8'], ['2001:DB8::1', '2001:db8:0::1', '10.0.0.1/32']],
    [{ type: 'date' }, ['1984-05-06'], ['1984-5-6', new Date(0)]],
    [{ type: 'timestamptz' }, [new Date(7)], ['1970-01-01 00:00:00+00']],
    [{ type: 'money' }, ['$5.00', '$1,200.50'], ['5', '$1200.50']],
    [{ type: 'bit', length: 4 }, ['0101'], ['x5']],
    [{ type: 'interval' }, [], ['1 day']],
  ],
  mysql: MYSQL,
  mariadb: MYSQL,
  sqlite: [
    [{ type: 'decimal' }, ['42'], ['42.0']],
    [{ type: 'bigint' }, ['42'], ['9007199254740993']],
  ],
};

describeOnEach('a subject id', (dialect) => {
  const entities = CASES[dialect].map(([column], at) => {
    class Device {
      @PrimaryColumn(column) @DataSubjectId() id: any;
      @Column('text') @PersonalData() owner: string;
    }
    Entity(`device_${at}`)(Device);
    return Device;
  });
  const db = useProtectedSource(dialect, entities);

  it('is refused in a spelling that its column would change, and opens its data in the one that it keeps', async () => {
    for (const [at, [, kept, respelled]] of CASES[dialect].entries()) {
      const devices = db.repository(entities[at]);
      for (const id of respelled)
        expect((await failureOf(devices.insert({ id, owner: 'canary' }))).code, String(id)).toBe('GDPR-6001');
      for (const id of kept) await devices.insert({ id, owner: 'canary' });
      expect((await devices.find()).map(({ owner }) => owner)).toEqual(kept.map(() => 'canary'));
    }
  });
});
