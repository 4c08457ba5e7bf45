const { expect, test } = require('@jest/globals');
const { writeFileSync } = require('node:fs');
const { mainJob } = require('./dist/main-job.js');

test('the main job runs inside the sandbox', async () => {
  const outcome = await mainJob();
  expect(outcome.found).toBe(1);
  writeFileSync('outcome.json', JSON.stringify(outcome));
});
