import type { KeyRecord } from '../../core/spi';

// A token may show one writer's object to another too late, and both then store a record. Neither is dropped.

type Body = Partial<Pick<KeyRecord, 'epoch' | 'keys' | 'destroyed' | 'standing'>> & { id?: string };

/** One record with every key of the given ones, which come newest first. Within an epoch, a tombstone wins. */
export function mergeBodies(bodies: readonly string[]): string {
  const parsed = bodies.map((body) => JSON.parse(body) as Body);
  if (new Set(parsed.map(({ id }) => id)).size > 1) {
    throw new Error(
      'two instances set the token up at the same moment. Use another prefix, and start one first',
    );
  }
  if (!parsed.every(isKeyRecord)) return bodies[0];
  const epoch = Math.max(...parsed.map((record) => record.epoch));
  const present = parsed.filter((record) => record.epoch === epoch);
  const destroyed = new Set(parsed.flatMap((record) => record.destroyed));
  const isErased = present.some(
    ({ keys, standing }) => keys.every(({ until }) => until !== undefined) && !standing?.isKeyless,
  );
  const live = new Map<string, KeyRecord['keys'][number]>();
  for (const record of parsed.toReversed()) {
    for (const key of record.keys) {
      if (!isErased && record.epoch === epoch) live.set(key.id, key);
      else if (key.overridesErasure) live.set(key.id, { ...key, isRetained: true });
      else destroyed.add(key.id);
    }
  }
  const keys = [...live.values()].filter(({ id }) => !destroyed.has(id));
  const standing = mergeStandings(parsed, isErased, keys.length > 0);
  return JSON.stringify({
    ...parsed[0],
    ...(standing && { v: 2 }),
    epoch,
    keys,
    destroyed: [...destroyed],
    standing,
  });
}

/** No hold is lost. A scheduled erasure or a restriction is as the newest twin that has a standing says. */
function mergeStandings(twins: readonly Body[], isErased: boolean, hasKeys: boolean): KeyRecord['standing'] {
  const standings = twins.flatMap(({ standing }) => standing ?? []);
  if (standings.length === 0) return undefined;
  const holds = new Map(
    standings.toReversed().flatMap(({ holds = [] }) => holds.map((hold) => [hold.reason, hold] as const)),
  );
  return {
    ...standings[0],
    holds: [...holds.values()],
    ...((isErased || hasKeys) && { isKeyless: undefined }),
    ...(isErased && { erasure: undefined, isRestricted: undefined }),
  };
}

/** Whether the newer body names every generation that the older one does. */
export function supersedes(newer: string, older: string): boolean {
  const idsIn = (body: string): string[] => {
    const { keys = [], destroyed = [] } = JSON.parse(body) as Body;
    return [...keys.map(({ id }) => id), ...destroyed];
  };
  const known = new Set(idsIn(newer));
  return idsIn(older).every((id) => known.has(id));
}

function isKeyRecord(body: Body): body is Body & Pick<KeyRecord, 'epoch' | 'keys' | 'destroyed'> {
  return body.destroyed !== undefined;
}
