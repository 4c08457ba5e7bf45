import type { TableColumn } from 'typeorm';
import { capacityOf } from './conversions';
import { changesType, type IndexShape } from './table-shape';

/** Enough to take in the nonce of a ciphertext, so that two different ones never count as equal. */
const SHORTEST_PREFIX = 128;
/** InnoDB indexes 3,072 bytes, and a character takes up to four. */
const LONGEST_PREFIX = 768;

/** MySQL indexes only the start of a wide column. That start is made to cover all that the column held before. */
export function withMysqlPrefixes(
  index: IndexShape,
  present: readonly TableColumn[],
  wanted: readonly TableColumn[],
): IndexShape {
  const widened = present.filter(
    (from) =>
      index.columns.includes(from.name) &&
      wanted.some((to) => to.name === from.name && changesType({ from, to })),
  );
  if (index.method === 'FULLTEXT' || widened.length === 0) return index;
  const prefixes = { ...index.prefixes };
  for (const from of widened) {
    const covered = prefixes[from.name] || (capacityOf(from, true) ?? 0);
    const room = capacityOf(wanted.find(({ name }) => name === from.name) as TableColumn, true) ?? Infinity;
    prefixes[from.name] = Math.min(Math.max(covered, SHORTEST_PREFIX), LONGEST_PREFIX, room);
  }
  return { ...index, prefixes };
}
