// The part of search that knows no database. test/typeorm/search compares its answers with those of real ones.
import fc from 'fast-check';
import { createHmac } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { DataSubjectId, PersonalData } from '../../lib/core';
import { Ranking } from '../../lib/core/records/search/ranking';
import { folded, searchScheme } from '../../lib/core/records/search/tokens';
import {
  type Collation,
  Collations,
  FieldSearch,
  RecordCodec,
  Searchable,
  searchDeclarationsOf,
} from '../../lib/core/spi';
import fixture from '../fixtures/search-tokens.json';
import { failureOf, kitOn } from '../support/kit';
import { MemoryStore } from '../support/memory-store';

const BINARY: Collation = {
  order: Collations.orderOf('binary'),
  lower: (text) => text.toLowerCase(),
  upper: (text) => text.toUpperCase(),
  likeFormOf: (text) => text,
  escape: '\\',
  lastEscape: 'fails',
  tokensHoldFor: 'all',
};

class Guest {
  @DataSubjectId() id: string;
  @PersonalData() @Searchable({ maxRows: 3000 }) name: string;
}

async function searchOf(names: string[]) {
  const codec = new RecordCodec(kitOn().encrypter);
  const store = new MemoryStore(codec, Guest);
  for (const [at, name] of names.entries()) await store.save({ id: 'one subject', at, name });
  const reads: string[] = [];
  const note = async <T>(read: string, result: T) => (reads.push(read), result);
  const candidates = {
    some: (limit) => note('some', store.rows.slice(0, limit)),
    count: (limit) => note('count', Math.min(limit, store.rows.length)),
    after: (last, limit) => note('page', store.rows.slice((last?.at ?? -1) + 1).slice(0, limit)),
    idOf: ({ at }) => at,
  };
  const search = new FieldSearch(codec, store.fields[0], searchDeclarationsOf(Guest)[0], BINARY);
  const like = async (pattern: string) =>
    (
      await search.decide<number>(candidates as any, [
        { condition: { operator: 'like', operands: [pattern] }, needs: { passing: true, failing: false } },
      ])
    )[0].passing;
  return { like, reads };
}

describe('a search of one field', () => {
  it('reads many candidates in pages, and none once they are counted as too many', async () => {
    const names = Array.from({ length: 3001 }, (_, at) => `guest ${at}`);
    const [within, beyond] = [await searchOf(names.slice(0, 3000)), await searchOf(names)];
    expect([await within.like('guest _499'), within.reads]).toEqual([
      [1499, 2499],
      ['some', 'count', 'page', 'page'],
    ]);
    expect([(await failureOf(beyond.like('%'))).code, beyond.reads]).toEqual([
      'GDPR-4103',
      ['some', 'count'],
    ]);
  });

  it('answers a pattern that would keep a regular expression busy, and refuses one that the database would', async () => {
    const { like } = await searchOf(['a'.repeat(500), `${'a'.repeat(500)}b`]);
    expect(await like(`${'%a'.repeat(60)}%b`)).toEqual([1]);
    expect((await failureOf(like('canary\\'))).message).toMatch(/^(?!.*canary).*ends in its escape/);
  });
});

describe('ranks', () => {
  it('follow the order of UTF-8 bytes, and with a lead are kept only for its first values', () =>
    fc.assert(
      fc.asyncProperty(
        fc.array(fc.string({ unit: fc.constantFrom('a', 'b', '\uffee', '🙂'), maxLength: 4 }), {
          maxLength: 1200,
          size: 'max',
        }),
        fc.option(fc.record({ count: fc.integer({ min: 1, max: 30 }), isDescending: fc.boolean() }), {
          nil: undefined,
        }),
        async (values, lead) => {
          const ranking = new Ranking<number>(BINARY.order, lead);
          for (const [at, value] of values.entries()) {
            ranking.add(at, value);
            if (at % 100 === 0) await ranking.shrink();
          }
          const sign = lead?.isDescending ? -1 : 1;
          const kept = [...new Set(values)]
            .sort((a, b) => sign * Buffer.compare(Buffer.from(a), Buffer.from(b)))
            .slice(0, lead?.count);
          const expected = values.flatMap((value, at): [number, number][] =>
            kept.includes(value) ? [[at, sign * (kept.indexOf(value) + 1)]] : [],
          );
          expect(await ranking.finish()).toEqual({
            ranks: new Map(expected),
            ofOthers: sign * (kept.length + 1),
          });
        },
      ),
      { seed: 14, numRuns: 30 },
    ));
});

describe('search tokens', () => {
  const keyOf = (name: string) =>
    createHmac('sha256', Buffer.from(fixture.secret, 'hex')).update(name).digest();

  it.each(fixture.values)(
    'are the frozen ones for the $index index of "$value"',
    ({ index, value, pieces, isBeyondLatin, tokens }) => {
      const scheme = searchScheme(index as any, fixture.name);
      expect(scheme.tokenOf(value, keyOf(scheme.name))).toEqual(tokens);
      // This is the recipe of docs/format.md.
      const key = keyOf(`${index} index:${fixture.name}`);
      const hashes = pieces.map((piece) => createHmac('sha256', key).update(piece).digest().readInt16BE());
      expect([...hashes, ...(isBeyondLatin ? [0] : [])].sort((a, b) => a - b)).toEqual(tokens);
    },
  );

  it('are the same for every character in either case', () => {
    const characters = Array.from({ length: 0x1f000 }, (_, code) => String.fromCodePoint(code));
    const differs = (character: string) =>
      [character.toLowerCase(), character.toUpperCase()].some(
        (other) => other !== character && folded(other) !== folded(character),
      );
    expect(characters.filter(differs)).toEqual([]);
  });
});
