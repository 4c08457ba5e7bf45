import { setImmediate } from 'node:timers/promises';
import { DataException, ErrorCode } from '../../exceptions';
import type { Properties } from '../../../support/values';
import { CollectionSnapshot } from './collection';
import type { PersonalValue } from '../../codec/personal-value';

/** A property that the walk found something in. */
export class Site {
  constructor(
    readonly holder: Properties,
    readonly key: string,
    readonly content: PersonalValue | CollectionSnapshot,
    readonly label: string,
    /** Where the ciphertext of a serialized value goes. */
    readonly storageKey?: string,
  ) {}
}

interface Progress {
  done: number;
  /** Changes to collections. They come last, because they cannot fail. */
  readonly deferred: (() => void)[];
  readonly restorers: (() => void)[];
}

const SITES_BETWEEN_PAUSES = 50_000;

/** Writes the results into the objects, all or nothing. */
export function writeBack(sites: readonly Site[]): void {
  writeUntil(sites.length, sites, { done: 0, deferred: [], restorers: [] });
}

/** The same. It returns a promise only if there are so many that the event loop needs turns in between. */
export function writeBackPaced(
  sites: readonly Site[],
  progress: Progress = { done: 0, deferred: [], restorers: [] },
): Promise<void> | undefined {
  writeUntil(Math.min(sites.length, progress.done + SITES_BETWEEN_PAUSES), sites, progress);
  return progress.done < sites.length
    ? setImmediate().then(() => writeBackPaced(sites, progress))
    : undefined;
}

function writeUntil(end: number, sites: readonly Site[], progress: Progress): void {
  try {
    for (; progress.done < end; progress.done++) write(sites[progress.done], progress);
  } catch {
    for (const restore of progress.restorers.reverse()) restore();
    for (const { holder, key, storageKey, content } of sites.slice(0, progress.done)) {
      if (storageKey === undefined) Reflect.set(holder, key, content.original);
    }
    throw new DataException(
      ErrorCode.NotWritable,
      `${sites[progress.done].label} cannot be written: the object is frozen or the property is read-only. Pass ` +
        `copy: true, or make it writable.`,
    );
  }
  if (end === sites.length) for (const change of progress.deferred) change();
}

function write({ holder, key, storageKey, content }: Site, { deferred, restorers }: Progress): void {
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
