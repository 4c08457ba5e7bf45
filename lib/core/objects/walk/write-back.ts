import { setImmediate } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { mayBeCiphertext } from '../../codec/formats/recognize';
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
  /** The own properties of each object whose setters have run, as they were before. */
  readonly beforeSetters: Map<object, PropertyDescriptorMap>;
}

function newProgress(): Progress {
  return { done: 0, deferred: [], restorers: [], beforeSetters: new Map() };
}

const SITES_BETWEEN_PAUSES = 50_000;

/** Writes the results into the objects, all or nothing. */
export function writeBack(sites: readonly Site[]): void {
  writeUntil(sites.length, sites, newProgress());
}

/** The same. It returns a promise only if there are so many that the event loop needs turns in between. */
export function writeBackPaced(
  sites: readonly Site[],
  progress: Progress = newProgress(),
): Promise<void> | undefined {
  writeUntil(Math.min(sites.length, progress.done + SITES_BETWEEN_PAUSES), sites, progress);
  return progress.done < sites.length
    ? setImmediate().then(() => writeBackPaced(sites, progress))
    : undefined;
}

function writeUntil(end: number, sites: readonly Site[], progress: Progress): void {
  try {
    for (; progress.done < end; progress.done++) write(sites[progress.done], progress);
  } catch (error) {
    undo(sites.slice(0, progress.done + 1), progress);
    const problem =
      error instanceof AlteredByAccessor
        ? 'does not give back what is written to it, which would damage the ciphertext or keep the clear value. Move ' +
          'the change out of its getter and setter, or decorate the property that keeps the value.'
        : 'cannot be written: the object is frozen or the property is read-only. Pass copy: true, or make it writable.';
    throw new DataException(ErrorCode.NotWritable, `${sites[progress.done].label} ${problem}`);
  }
  if (end === sites.length) for (const change of progress.deferred) change();
}

class AlteredByAccessor extends Error {}

function write(site: Site, progress: Progress): void {
  const { holder, key, storageKey, content } = site;
  if (content instanceof CollectionSnapshot) {
    // A getter may hand out a copy, and a change to that would be lost.
    const collection = content.build(holder[key] === content.original ? progress.deferred : undefined);
    if (collection !== content.original && !assign(holder, key, collection, progress)) {
      if (content.values.some(({ value }) => mayBeCiphertext(value))) throw new AlteredByAccessor();
    }
  } else if (storageKey === undefined) {
    const { value, original } = content;
    if (value !== original && !assign(holder, key, value, progress) && mayBeCiphertext(value))
      throw new AlteredByAccessor();
  } else if (content.value !== content.original || content.isStored !== content.wasStored) {
    progress.restorers.push(restorerOf(holder, key), restorerOf(holder, storageKey));
    assign(holder, key, content.isStored ? null : content.value, progress);
    if (content.isStored) {
      if (!assign(holder, storageKey, content.value, progress) || holder[key] != null)
        throw new AlteredByAccessor();
    } else if (holder[storageKey] != null) holder[storageKey] = undefined;
  }
}

/** False if the property then holds something else, as it does when a setter changes the case of its value. */
function assign(holder: Properties, key: string, value: unknown, { beforeSetters }: Progress): boolean {
  if (!Object.hasOwn(holder, key) && key in holder && !beforeSetters.has(holder))
    beforeSetters.set(holder, Object.getOwnPropertyDescriptors(holder));
  holder[key] = value;
  const held = holder[key];
  return held === value || isDeepStrictEqual(held, value);
}

function undo(sites: readonly Site[], { restorers, beforeSetters }: Progress): void {
  const rewrites = sites
    .filter(({ storageKey }) => storageKey === undefined)
    .map(
      ({ holder, key, content }) =>
        (): boolean =>
          Reflect.set(holder, key, content.original),
    );
  for (const restore of [...restorers.reverse(), ...rewrites]) {
    try {
      restore();
    } catch {
      // A setter that throws has changed nothing, or what it changed is put back below.
    }
  }
  // A setter may have altered the original value on its way back, too.
  for (const [holder, properties] of beforeSetters) Object.defineProperties(holder, properties);
}

function restorerOf(holder: Properties, key: string): () => void {
  const before = holder[key];
  return key in holder
    ? (): boolean => Reflect.set(holder, key, before)
    : (): boolean => Reflect.deleteProperty(holder, key);
}
