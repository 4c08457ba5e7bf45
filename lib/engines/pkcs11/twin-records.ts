import type { KeyRecord } from '../../core/spi';

// A token may show one writer's object to another too late, and both then store a record. Neither is dropped.

type Body = Partial<Pick<KeyRecord, 'epoch' | 'keys' | 'destroyed'>> & { id?: string };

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
  const isErased = present.some(({ keys }) => keys.length === 0);
  for (const record of parsed) {
    if (isErased || record.epoch < epoch) for (const { id } of record.keys) destroyed.add(id);
  }
  const ids = new Set(present.toReversed().flatMap(({ keys }) => keys.map(({ id }) => id)));
  const keys = [...ids].filter((id) => !destroyed.has(id)).map((id) => ({ id }));
  return JSON.stringify({ ...parsed[0], epoch, keys, destroyed: [...destroyed] });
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
