import {
  concatMap,
  dematerialize,
  map,
  materialize,
  type ObservableNotification,
  type OperatorFunction,
  pipe,
} from 'rxjs';

type Convert = (value: unknown) => Promise<unknown>;
type Notification = ObservableNotification<unknown>;

/**
 * Converts each value as it comes, so that they wait for their keys side by side, and gives the results in order.
 * An error waits for the values before it, which `concatMap` alone would drop.
 */
export function mapInOrder(convert: Convert): OperatorFunction<unknown, unknown> {
  const converted = async (notification: Notification): Promise<Notification> => {
    try {
      return notification.kind === 'N'
        ? { kind: 'N', value: await convert(notification.value) }
        : notification;
    } catch (error) {
      return { kind: 'E', error };
    }
  };
  return pipe(
    materialize(),
    map(converted),
    concatMap((pending) => pending),
    dematerialize(),
  );
}

/**
 * Converts each value of an async iterable. It is no generator, because one that waits for a value cannot be ended,
 * and a subscription would outlive its client.
 */
export function mapAsyncIterable(
  source: AsyncIterable<unknown>,
  convert: Convert,
): AsyncIterableIterator<unknown> {
  const iterator = source[Symbol.asyncIterator]();
  const end = async (): Promise<IteratorResult<unknown>> =>
    (await iterator.return?.()) ?? { done: true, value: undefined };
  return {
    async next(): Promise<IteratorResult<unknown>> {
      const step = await iterator.next();
      try {
        return step.done ? step : { done: false, value: await convert(step.value) };
      } catch (error) {
        await end();
        throw error;
      }
    },
    return: end,
    async throw(error: unknown): Promise<IteratorResult<unknown>> {
      await end();
      throw error;
    },
    [Symbol.asyncIterator](): AsyncIterableIterator<unknown> {
      return this;
    },
  };
}
