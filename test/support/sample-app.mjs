import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';

/** Runs the built sample app on a free port. */
export async function startSampleApp(environment) {
  const env = { PATH: process.env.PATH, PORT: '0', ...environment };
  const child = spawn(process.execPath, ['sample-app/dist/main.js'], {
    env,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const exited = once(child, 'exit');
  const [line] = await Promise.race([once(createInterface({ input: child.stdout }), 'line'), exited]);
  const url = /http:\/\/127\.0\.0\.1:\d+/.exec(line)?.[0];
  if (!url) throw new Error(`The sample app did not start: ${line}`);
  return {
    url,
    async call(method, path, body) {
      const headers = body && { 'content-type': 'application/json' };
      const response = await fetch(`${url}/${path}`, { method, headers, body: body && JSON.stringify(body) });
      return { status: response.status, json: JSON.parse((await response.text()) || 'null') };
    },
    async stop() {
      child.kill();
      await exited;
    },
  };
}
