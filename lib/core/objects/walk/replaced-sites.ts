import { isDeepStrictEqual } from 'node:util';
import type { Properties } from '../../../support/values';
import type { FieldCodec } from '../../codec/field-codec';
import { PersonalValue } from '../../codec/personal-value';
import { SubjectRestrictedException } from '../../exceptions';
import type { ValueRule } from '../../schema/plan';
import {
  isUnchanged,
  markReplaced,
  marksOn,
  replacedAmong,
  type ReplacementMark,
  restrictedMarkOn,
} from '../replaced-fields';
import { Site } from './write-back';

/** What a finished walk has found. */
interface Found {
  readonly values: readonly PersonalValue[];
  readonly sites: Site[];
  readonly objects: readonly { readonly object: object }[];
  isSelected(rule: ValueRule): boolean;
}

/** After decryption and write-back: notes which properties were given a replacement. False if none was. */
export function markReplacedSites({ values, sites }: Found): boolean {
  if (!values.some(({ isReplaced }) => isReplaced)) return false;
  for (const site of sites) {
    const replaced = replacedAmong(valuesAt(site), site.storageKey);
    if (replaced) markReplaced(site.holder, site.key, replaced);
  }
  return true;
}

/**
 * Encrypts what the walk has found. The replacement of a restricted value turns back into the ciphertext that it
 * stands for, so an object that is decrypted and stored again loses nothing.
 */
export async function encryptSparingRestricted(found: Found, codec: FieldCodec): Promise<void> {
  addNullSites(found);
  const behind = ciphertextsBehind(found.sites);
  const values = [...found.values.filter((value) => !behind.has(value)), ...behind.values()];
  if (values.length > 0) await codec.encrypt(values);
  for (const [replacement, { value, isStored }] of behind) Object.assign(replacement, { value, isStored });
}

/** A walk passes over a serialized field whose replacement is null. */
function addNullSites(found: Found): void {
  for (const { object } of found.objects) {
    for (const { property, given, storageKey, values } of marksOn(object)) {
      const holder = object as Properties;
      if (!storageKey || given != null || (holder[property] ?? holder[storageKey]) != null) continue;
      const [{ rule, keyIds, isBinary }] = values;
      if (!found.isSelected(rule)) continue;
      const empty = new PersonalValue(rule, keyIds, null, isBinary);
      found.sites.push(new Site(holder, property, empty, rule.label, storageKey));
    }
  }
}

function ciphertextsBehind(sites: readonly Site[]): Map<PersonalValue, PersonalValue> {
  const behind = new Map<PersonalValue, PersonalValue>();
  for (const site of sites) {
    const mark = restrictedMarkOn(site.holder, site.key);
    if (!mark || !standsForCiphertext(site, mark)) continue;
    for (const [at, value] of valuesAt(site).entries()) {
      const { rule, keyIds, original, isBinary, wasStored, formerKeyIds, isRestricted } = mark.values[at];
      if (!isRestricted) continue;
      const stored = new PersonalValue(rule, keyIds, original, isBinary, wasStored);
      behind.set(value, Object.assign(stored, { formerKeyIds, dates: value.dates }));
    }
  }
  return behind;
}

/** False if the property has been given a new value. It throws if replacements cannot be told from new data. */
function standsForCiphertext(site: Site, mark: ReplacementMark): boolean {
  const now = valuesAt(site);
  if (now.every(({ wasStored }) => wasStored)) return false;
  if (isUnchanged(site.holder, mark)) {
    const isSame = (value: PersonalValue, at: number): boolean =>
      isDeepStrictEqual(value.keyIds, mark.values[at].keyIds);
    if (now.length === mark.values.length && now.every(isSame)) return true;
  } else if (
    !now.some(({ original }) => mark.values.some((old) => old.isRestricted && old.value === original))
  )
    return false;
  throw new SubjectRestrictedException(
    `${site.label} was read while its subject was restricted, so it holds replacements that would be stored as ` +
      `data. Read it again once the restriction is lifted, or inside KeyService.withAccess.`,
  );
}

function valuesAt({ content }: Site): PersonalValue[] {
  return content instanceof PersonalValue ? [content] : content.values;
}
