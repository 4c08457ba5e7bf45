import { LocalMasterKey, type MasterKey } from '../../../lib/core';
import { closedAfterwards, kitOn, Note, sharedStore } from '../kit';

export const notes = (count: number, prefix = '') =>
  Array.from({ length: count }, (_, id) => new Note(prefix + id, 'x'));

/** A shared store that can be rewrapped, with a way to start instances on it and to read and forge its rows. */
export function wrappableStore() {
  const shared = sharedStore('commitAll');
  const { inner } = shared;
  shared.store.scan = (...args: [string, number]) => shared.around('scan', () => inner.scan(...args), args);
  const bodyAt = (address: string) => JSON.parse(inner.rows.get(address).body);
  return Object.assign(shared, {
    instance: (masterKey?, options = {}) =>
      kitOn(closedAfterwards(shared.engine({ masterKey, maxStalenessMs: 10, ...options }))),
    bodyAt,
    put(address: string, body: object) {
      const revision = (inner.rows.get(address)?.revision ?? 0) + 1;
      inner.rows.set(address, { address, revision, body: JSON.stringify(body) });
    },
    branches: () => [
      ...new Set(
        [...inner.rows.keys()]
          .map(bodyAt)
          .flatMap(({ keys = [], secret = [] }) => keys.concat(secret))
          .map(({ branch }) => branch),
      ),
    ],
  });
}

/** A master key that notes each item that it is given. `before` may delay or fail a call. */
export function watchedKey(byte = 1) {
  const local = new LocalMasterKey(Buffer.alloc(32, byte));
  const call = (operation: 'wrap' | 'unwrap') => async (items) => {
    key.calls.push(...items.map(() => operation));
    await key.before(items[0].signal);
    return local[operation](items);
  };
  const key = {
    id: `watched-${byte}`,
    calls: [] as string[],
    before: async (_signal: AbortSignal): Promise<unknown> => undefined,
    wrap: call('wrap'),
    unwrap: call('unwrap'),
  } satisfies MasterKey & Record<string, unknown>;
  return key;
}
