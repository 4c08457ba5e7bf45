import { ok } from 'node:assert';
import { execFileSync } from 'node:child_process';
import { Pool } from 'undici';
import { startSampleApp } from '../support/sample-app.mjs';
import { race, withDatabase } from './measure.mjs';
import { mapValues } from './people.mjs';

const [REQUESTS, CONNECTIONS] = [1000, 16];

async function start(environment, isPlaintext) {
  const app = await startSampleApp(environment);
  for (let index = 0; index < 50; index++) {
    await app.call('POST', 'customers', {
      name: `Name ${index}`,
      email: `${index}@example.com`,
      phone: '+1 202 555 0100',
      born: '1990-01-02',
    });
  }
  const decrypt = [
    'dist/cli/main.js',
    '--config',
    'sample-app/dist/gdpr.config.js',
    'backfill',
    '--to-plaintext',
    '--yes',
  ];
  if (isPlaintext) execFileSync(process.execPath, decrypt, { env: environment });
  return { ...app, pool: new Pool(app.url, { connections: CONNECTIONS }) };
}

function load({ pool }) {
  const client = async () => {
    for (let sent = 0; sent < REQUESTS / CONNECTIONS; sent++) {
      const { body } = await pool.request({ method: 'GET', path: '/customers' });
      ok((await body.text()).includes('"email":"7@example.com"'));
    }
  };
  return { run: () => Promise.all(Array.from({ length: CONNECTIONS }, client)) };
}

export default () =>
  withDatabase((sealed) =>
    withDatabase(async (plain) => {
      const apps = {
        native: await start({ DATABASE_URL: sealed }),
        fallback: await start({ DATABASE_URL: sealed, GDPR_NATIVE: 'false' }),
        plaintext: await start({ DATABASE_URL: plain }, true),
      };
      try {
        const times = await race(mapValues(apps, load), 5);
        return Object.keys(apps).map((name) => ({
          measure: `Sample app, pages of 50 customers a second (${name})`,
          value: (1000 * REQUESTS) / times[name],
        }));
      } finally {
        for (const { pool, stop } of Object.values(apps)) await pool.close().then(stop);
      }
    }),
  );
