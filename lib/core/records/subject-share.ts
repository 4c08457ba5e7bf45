import { jsonSafe } from '../../support/json-safe';
import type { FieldCodec } from '../codec/field-codec';
import { PersonalValue } from '../codec/personal-value';
import type { Walk } from '../objects/walk/walk';
import { type Site, writeBack } from '../objects/walk/write-back';

/** A property that holds some of the subject's data, with no more than that. */
export interface Share {
  readonly site: Site;
  readonly value: unknown;
  /** False if part of the property is someone else's, or erased. */
  readonly isWhole: boolean;
}

/** Decrypts the values that are under the given keys, and no others. Gives the shares of each finished walk. */
export async function sharesOf(
  walks: readonly Walk[],
  keyIds: ReadonlySet<string>,
  codec: FieldCodec,
): Promise<Share[][]> {
  const isTheirs = (value: PersonalValue): boolean =>
    value.keyIds.some((keyId) => keyId !== undefined && keyIds.has(keyId));
  const theirs = walks.flatMap(({ values }) => values.filter(isTheirs));
  // People may see their own data also while nobody else may use it.
  await codec.with({ groups: undefined, rejectsPlaintext: false, access: 'read' }).decrypt(theirs);

  const shareOf = (site: Site): Share[] => {
    const all = site.content instanceof PersonalValue ? [site.content] : site.content.values;
    const own = all.filter((value) => isTheirs(value) && !value.isErased);
    if (own.length === 0) return [];
    if (own.length < all.length)
      return [{ site, isWhole: false, value: own.map(({ value }) => jsonSafe(value)) }];
    writeBack([site]);
    return [{ site, isWhole: true, value: jsonSafe(site.holder[site.key]) }];
  };
  return walks.map(({ sites }) => sites.flatMap(shareOf));
}

/** Names each share, and gathers those with one name in an array. */
export function dataOf(shares: readonly Share[], nameOf: (site: Site) => string): Record<string, unknown> {
  const byName = new Map<string, unknown[]>();
  for (const { site, value } of shares) {
    const values = byName.get(nameOf(site)) ?? [];
    values.push(value);
    byName.set(nameOf(site), values);
  }
  return Object.fromEntries(
    [...byName].map(([name, values]) => [name, values.length === 1 ? values[0] : values]),
  );
}
