import { Test } from '@nestjs/testing';
import { setTimeout as sleep } from 'node:timers/promises';
import { GdprModule } from '../../lib';
import { kitOn, sharedStore } from '../support/kit';

/** One side of a transport, with an engine of its own on the shared keys. Its way to them can be slowed or cut. */
function sideOf(keys: ReturnType<typeof sharedStore>['store']) {
  const line = sharedStore();
  const side = {
    isSlow: false,
    isDown: false,
    ...kitOn(line.engine()),
  };
  line.around = async (method, _call, args) => {
    if (side.isDown) throw new Error('connection refused');
    if (side.isSlow) await sleep(40);
    return keys[method](...args);
  };
  return side;
}

export type Side = ReturnType<typeof sideOf>;

/** Two sides that share their keys, and what is to be closed after a suite. */
export function createStage() {
  const { store } = sharedStore();
  const logs: string[] = [];
  const keep = (message) => void logs.push(String(message));
  const closers: (() => unknown)[] = [];
  const [client, server] = [sideOf(store), sideOf(store)];
  closers.push(
    () => client.engine.close(),
    () => server.engine.close(),
  );
  return {
    client,
    server,
    logs,
    compile: ({ imports = [], ...metadata }: any) =>
      Test.createTestingModule({
        imports: [GdprModule.forRoot({ engine: server.engine }), ...imports],
        ...metadata,
      })
        .setLogger({ log() {}, warn: keep, error: keep })
        .compile(),
    closing<T extends { close(): unknown }>(resource: T): T {
      closers.push(() => resource.close());
      return resource;
    },
    async close() {
      client.isDown = server.isDown = false;
      for (const close of closers.splice(0).reverse()) await close();
    },
  };
}

export type Stage = ReturnType<typeof createStage>;

/** Starts an HTTP application on loopback, and gives its port. */
export async function listen(stage: Stage, metadata: object, configure: (app) => unknown = () => undefined) {
  const app = stage.closing(
    (await stage.compile(metadata)).createNestApplication({ forceCloseConnections: true }),
  );
  configure(app);
  await app.listen(0, '127.0.0.1');
  return { app, port: app.getHttpServer().address().port as number };
}
