import type { PipeTransform } from '@nestjs/common';

const orders = new WeakMap<object, ArrivalOrder>();

/**
 * Lets the messages of one application reach their handlers in the order in which they came. A message whose key is
 * at hand, or that needs none, would otherwise overtake one that waits for the key store.
 */
export class ArrivalOrder implements PipeTransform {
  private lastTurn: Promise<unknown> | undefined;

  /** For a parameter that is not decrypted. It waits only while an earlier one does. */
  transform(value: unknown): unknown {
    return this.lastTurn ? this.inTurn(value) : value;
  }

  /** The pipe starts at once, so that keys are fetched together, and its result waits for its turn. */
  around(pipe: PipeTransform): PipeTransform {
    return { transform: (value, metadata) => this.inTurn(pipe.transform(value, metadata)) };
  }

  private inTurn(result: unknown): Promise<unknown> {
    const ready = Promise.allSettled([result, this.lastTurn]);
    const turn: Promise<void> = ready.then(afterPendingPromises).then(() => {
      if (this.lastTurn === turn) this.lastTurn = undefined;
    });
    this.lastTurn = turn;
    return ready.then(() => result);
  }
}

export function isMessageHandler(handler: object): boolean {
  return Reflect.hasMetadata('microservices:pattern', handler);
}

/** The pipe for a handler of a microservice or a gateway. */
export function arrivalOrderFor(handler: object, application: object): ArrivalOrder[] {
  if (!isMessageHandler(handler) && !Reflect.hasMetadata('websockets:message_mapping', handler)) return [];
  const order = orders.get(application) ?? new ArrivalOrder();
  orders.set(application, order);
  return [order];
}

/** By then a message has passed its other pipes and reached its handler, unless one of them waits for something. */
function afterPendingPromises(): Promise<void> {
  return new Promise((resolve) => process.nextTick(resolve));
}
