import { expect, onTestFinished, vi } from 'vitest';
import {
  CryptoEngine,
  DataSubjectId,
  FieldEncrypter,
  InMemoryCryptoEngine,
  KeyService,
  PersonalData,
} from '../../lib/core';
import { MapStore, METHODS_BY_KIND, type StoreKind } from './map-store';
import { describeWith } from './needs';

export const CIPHERTEXT = /^gdpr2:[\w-]+$/;
export const ciphertext = expect.stringMatching(CIPHERTEXT);

export class Note {
  constructor(
    @DataSubjectId() public id: any,
    @PersonalData({ replacement: '[erased]' }) public text: any,
  ) {}
}

export function kitOn(engine: CryptoEngine = new InMemoryCryptoEngine(), options = {}) {
  const encrypter = new FieldEncrypter(engine, options);
  return {
    engine,
    encrypter,
    keys: new KeyService(engine),
    write: async (id, text) => (await encrypter.encrypt(new Note(id, text))).text,
    read: async (id, stored) => (await encrypter.decrypt(new Note(id, stored))).text,
  };
}

/** Closes the engine when the test ends, before whatever gave `onTestFinished` its clean-up earlier. */
export function closedAfterwards<T extends CryptoEngine>(engine: T) {
  onTestFinished(() => engine.close());
  return engine;
}

/** Runs a suite on the addon and on node:crypto. */
export function describeOnBothCiphers(
  name: string,
  suite: (kit: (options?) => ReturnType<typeof kitOn>) => void,
) {
  const kit = (native: boolean) => (options?) => kitOn(new InMemoryCryptoEngine({ native }), options);
  describeWith('addon', `${name} (native)`, () => suite(kit(true)));
  describeWith([], `${name} (node:crypto)`, () => suite(kit(false)));
}

class EngineOverStore extends CryptoEngine {
  constructor(store, options) {
    super(store, options);
  }
}

export const engineOver = (store, options = {}): CryptoEngine => new EngineOverStore(store, options);

/** A store that several engines can share. `around` sees each call, and may delay it, fail it or change its answer. */
export function sharedStore(kind: StoreKind = 'no commit') {
  const inner = new MapStore();
  const control = {
    calls: [] as string[],
    isDown: false,
    around: (_method: string, call: () => Promise<any>, _args: any[]) => call(),
    inner,
    store: {} as any,
    engine: (options = {}) => engineOver(control.store, options),
  };
  for (const method of METHODS_BY_KIND[kind]) {
    control.store[method] = async (...args) => {
      control.calls.push(method);
      if (control.isDown) throw new Error('connection refused');
      return control.around(method, () => inner[method](...args), args);
    };
  }
  return control;
}

export function make<T extends object>(type: new (...args: any[]) => T, properties: object): T {
  return Object.assign(new type(), properties);
}

export async function failureOf(work: Promise<unknown> | (() => unknown)): Promise<any> {
  try {
    await (typeof work === 'function' ? work() : work);
  } catch (error) {
    return error;
  }
  throw new Error('It was expected to fail.');
}

export async function listOf<T>(items: AsyncIterable<T>) {
  const list: T[] = [];
  for await (const item of items) list.push(item);
  return list;
}

/** Collects the warnings of the process until the test ends, and prints none. */
export function warnings() {
  const messages: string[] = [];
  const spy = vi
    .spyOn(process, 'emitWarning')
    .mockImplementation((message) => void messages.push(`${message}`));
  onTestFinished(() => spy.mockRestore());
  return messages;
}

export function gate() {
  let open: () => void;
  const opened = new Promise<void>((resolve) => (open = resolve));
  return { open, opened };
}
