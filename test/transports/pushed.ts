import { type Guest, guest } from './guest';
import type { Stage } from './stage';

/** The far end of a way out of the server: a plain client, and a reader that shares the keys. */
export function receiverOn(stage: Stage) {
  const arrived: Guest[] = [];
  return {
    arrived,
    sender: stage.server,
    reader: stage.server,
    received: () => stage.client.encrypter.decrypt(arrived.map(({ id, name }) => guest(id, name))),
  };
}
