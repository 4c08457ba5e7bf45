import { DataException, ErrorCode } from '../exceptions';
import type { Properties } from '../objects';
import { CollectionSnapshot } from './collection';
import type { PersonalValue } from './personal-value';

/** A property that the walk found something in. */
export interface Site {
  readonly holder: Properties;
  readonly key: string;
  /** Where the ciphertext of a serialized value goes. */
  readonly storageKey: string | undefined;
  readonly content: PersonalValue | CollectionSnapshot;
  readonly label: string;
}

/** Writes the results into the objects, all or nothing. */
export function writeBack(sites: readonly Site[]): void {
  const deferred: (() => void)[] = [];
  const restorers: (() => void)[] = [];
  let done = 0;
  try {
    for (; done < sites.length; done++) write(sites[done], deferred, restorers);
  } catch {
    for (const restore of restorers.reverse()) restore();
    for (const { holder, key, storageKey, content } of sites.slice(0, done)) {
      if (storageKey === undefined) Reflect.set(holder, key, content.original);
    }
    throw new DataException(
      ErrorCode.NotWritable,
      `${sites[done].label} cannot be written: the object is frozen or the property is read-only. Pass ` +
        `copy: true, or make it writable.`,
    );
  }
  // Collections come last, because changing them cannot fail.
  for (const change of deferred) change();
}

function write(
  { holder, key, storageKey, content }: Site,
  deferred: (() => void)[],
  restorers: (() => void)[],
): void {
  if (content instanceof CollectionSnapshot) {
    const collection = content.build(deferred);
    if (collection !== content.original) holder[key] = collection;
  } else if (storageKey === undefined) {
    if (content.value !== content.original) holder[key] = content.value;
  } else if (content.value !== content.original || content.isStored !== content.wasStored) {
    restorers.push(restorerOf(holder, key), restorerOf(holder, storageKey));
    holder[key] = content.isStored ? null : content.value;
    if (content.isStored) holder[storageKey] = content.value;
    else if (holder[storageKey] != null) holder[storageKey] = undefined;
  }
}

function restorerOf(holder: Properties, key: string): () => void {
  const before = holder[key];
  return key in holder
    ? (): boolean => Reflect.set(holder, key, before)
    : (): boolean => Reflect.deleteProperty(holder, key);
}
