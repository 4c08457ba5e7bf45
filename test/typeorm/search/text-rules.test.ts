// The database itself is the judge of how text compares: each condition also runs on a table that is not encrypted.
import { Between, ILike, In, LessThan, Like, MoreThanOrEqual, Not } from 'typeorm';
import { describe, expect, it } from 'vitest';
import { describeOnEach, type Dialect } from '../../support/databases';
import { Random } from '../differential/random';
import { SEARCHED, useTwins } from './twins';

const NAMES = [
  ...[
    'Anna',
    'anna',
    'ANNA',
    'anna ',
    ' anna',
    'Ánna',
    'A\u0301nna',
    'Annabel',
    'Anna-Lena',
    'Anna Lena',
    'an\u00adna',
  ],
  ...[
    'Straße',
    'STRASSE',
    'strase',
    'Søren',
    'Soren',
    'Łukasz',
    'Lukasz',
    'Ærø',
    'aero',
    'Müller',
    'Mueller',
    'Muller',
    'Myller',
  ],
  ...[
    'İpek',
    'ipek',
    'Ipek',
    'ıpek',
    'ΟΔΥΣΣΕΑΣ',
    'Οδυσσέας',
    'Андрей',
    'андреи',
    'さくらこ',
    'サクラコ',
    '山田太郎',
    '𠮷田太郎',
  ],
  ...[
    'a🙂b🙂c',
    'a😀b😀c',
    'a\ufffdb',
    'ｆｕｌｌ',
    'full',
    'ﬁne',
    'fine',
    '100% sure',
    '100 percent',
    'a_b_c',
    'aXbXc',
  ],
  ...['back\\slash', "o'neil", 'line\nbreak', 'anna\t', 'Zoe', 'zoe', 'Åsa', '', ' ', null],
];
const TEXTS = NAMES.filter((name) => name !== null);

const COLLATIONS: Record<Dialect, (string | undefined)[]> = {
  sqlite: [undefined, 'NOCASE', 'RTRIM'],
  postgres: [undefined, 'C', 'sv-x-icu'],
  mariadb: [undefined, 'utf8mb4_unicode_ci', 'utf8mb4_bin'],
  mysql: [undefined, 'utf8mb4_0900_as_cs'],
};

/** A piece of a name, with wildcards and escapes, which has a fair chance to match. */
function patternFrom(random: Random) {
  const characters = [...random.pick(TEXTS)].slice(random.pick([0, 0, 1]), random.pick([4, 5, 99]));
  const spelled = characters.map((character) =>
    random.chance(8) ? random.pick(['_', '%', `\\${character}`]) : character,
  );
  return `${random.pick(['', '%'])}${spelled.join('')}${random.pick(['', '%', '%'])}`.replace(/\\$/, '\\\\');
}

describeOnEach('how searched text compares', (dialect) => {
  describe.each(COLLATIONS[dialect])('in the collation %s', (collation) => {
    const same = useTwins(dialect, NAMES, { collation });
    const idsWhere = (column: string, operator: () => unknown) =>
      same([column, operator()], ({ users }) =>
        users.find({ select: { id: true }, where: { [column]: operator() }, order: { id: 'ASC' } }),
      );

    it('in equality and ranges', async () => {
      for (const [at, text] of TEXTS.entries()) {
        expect(await idsWhere(SEARCHED[1 + (at % 2)], () => text)).not.toEqual([]);
        const other = TEXTS[(at * 5 + 1) % TEXTS.length];
        const operators = [
          () => LessThan(text),
          () => MoreThanOrEqual(text),
          () => Between(text, other),
          () => Not(In([text, other])),
        ];
        await idsWhere(SEARCHED[at % 3], operators[at % 4]);
      }
    });

    it('in LIKE and ILIKE', async () => {
      const random = new Random(1);
      let found = 0;
      for (let round = 0; round < 90; round++) {
        const [pattern, operator] = [patternFrom(random), random.pick([Like, ILike])];
        found += Math.sign((await idsWhere(SEARCHED[round % 3], () => operator(pattern))).length);
      }
      expect(found).toBeGreaterThan(45);
    });

    it('with escapes and case functions', async () => {
      const conditions = [
        ['u.indexed LIKE :q', '100\\%%'],
        ["u.indexed LIKE :q ESCAPE '!'", '100!%%'],
        ["u.prefixed NOT LIKE :q ESCAPE '!'", 'a!_b%'],
        ['u.name LIKE :q', '%\\\\%'],
        ['u.name LIKE :q', 'a_b_c'],
        ['u.name LIKE :q', 'line_break'],
        ['LOWER(u.indexed) LIKE :q', '%nna%'],
        ['LOWER(u.prefixed) = LOWER(:q)', 'ÁNNA'],
        ['UPPER(u.indexed) = :q', 'IPEK'],
        ['LOWER(u.name) > :q', 'anna'],
      ];
      for (const [text, q] of conditions)
        await same(text, ({ users }) =>
          users.createQueryBuilder('u').where(text, { q }).orderBy('u.id').getMany(),
        );
    });

    it('in order', async () => {
      for (const term of ['u.name', 'LOWER(u.name)']) {
        for (const direction of ['ASC', 'DESC'])
          await same(term, ({ users }) =>
            users.createQueryBuilder('u').orderBy(term, direction).addOrderBy('u.id').getMany(),
          );
      }
    });
  });
});
