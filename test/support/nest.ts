import { Test } from '@nestjs/testing';
import { afterEach } from 'vitest';

/** Starts Nest applications, and closes them after each test. `logs` holds what they logged as errors or warnings. */
export function useApps() {
  const apps = [];
  const logs: string[] = [];
  const keep = (message) => void logs.push(String(message));
  const logger = { log() {}, warn: keep, error: keep };
  const compile = (metadata) => Test.createTestingModule(metadata).setLogger(logger).compile();
  afterEach(async () => {
    for (const app of apps.splice(0).reverse()) await app.close();
    logs.length = 0;
  });
  return {
    logs,
    compile,
    keep: <T>(app: T): T => apps[apps.push(app) - 1],
    async start(metadata) {
      const app = await (await compile(metadata)).init();
      return apps[apps.push(app) - 1] as typeof app;
    },
  };
}
