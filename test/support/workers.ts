import { fork } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { expect } from 'vitest';

/** Starts a process that opens the engine and then waits for `run`. */
export async function startWorker(engine: [string, string, object], task: string, ids: string[] = []) {
  const child = fork('test/support/worker.cjs', [JSON.stringify({ engine, task, ids })], {
    stdio: ['ignore', 'pipe', 'inherit', 'ipc'],
    execArgv: [],
  });
  const closed = once(child, 'exit');
  await Promise.race([once(child, 'message'), closed]);
  return {
    /** Resolves to what it acknowledged. With `killAfter`, it gets SIGKILL a moment after that many steps. */
    async run({ killAfter = Infinity, delayMs = 0 } = {}) {
      const lines = [];
      child.send('go');
      for await (const line of createInterface({ input: child.stdout })) {
        if (lines.push(JSON.parse(line)) === killAfter) setTimeout(() => child.kill('SIGKILL'), delayMs);
      }
      expect(await closed).toEqual(killAfter === Infinity ? [0, null] : [null, 'SIGKILL']);
      return lines;
    },
  };
}

/** Fifty first writes, by two processes, for five subjects. */
export async function raceTwoProcesses(
  engine: [string, string, object],
  read: (id, stored) => Promise<string>,
) {
  const ids = Array.from({ length: 25 }, (_, index) => `racer-${index % 5}`);
  const workers = [await startWorker(engine, 'race', ids), await startWorker(engine, 'race', ids)];
  const written = (await Promise.all(workers.map((worker) => worker.run()))).flat();
  expect(written).toHaveLength(50);
  for (const { id, text } of written) expect(await read(id, text)).toBe(`text of ${id}`);
}
