// Runs the addon on good, forged and malformed batches, in this thread and in workers. It throws on any surprise.
const assert = require('node:assert');
const { isMainThread, Worker } = require('node:worker_threads');
const addon = require('../../lib/native/build/Release/gcm.node');

// Each array has memory of its own, so that valgrind sees a step over its end.
for (const keyLength of [16, 24, 32]) {
  for (const size of [0, 1, 16, 100]) {
    const [keys, data, authentic] = [
      new Uint8Array(keyLength).fill(1),
      new Uint8Array(3 + 12 + size + 16).fill(7),
      new Uint8Array(1),
    ];
    const jobs = Int32Array.of(0, keyLength, 0, 3, data.length);
    addon.seal(data, keys, jobs, 1);
    const forged = data.map((byte, at) => (at === 0 ? byte ^ 1 : byte));
    addon.open(data, keys, jobs, 1, authentic);
    assert(authentic[0] === 1 && data.subarray(15, -16).every((byte) => byte === 7));
    addon.open(forged, keys, jobs, 1, authentic);
    assert(authentic[0] === 0 && forged.subarray(15, -16).every((byte) => byte === 0));
    for (const [field, value] of [
      [0, -1],
      [0, 1],
      [1, 17],
      [1, 64],
      [2, -1],
      [2, 4],
      [3, 4 + size],
      [3, 2 ** 31 - 1],
      [4, data.length + 1],
      [4, -(2 ** 31)],
    ]) {
      assert.throws(() => addon.seal(data, keys, jobs.with(field, value), 1), RangeError);
    }
    for (const args of [
      [],
      [data, keys, jobs, 2, authentic],
      [data, keys, jobs, 1],
      [data, keys, jobs, 1, new Uint8Array(0)],
      ['text', keys, jobs, 1, authentic],
      [data, keys, keys, 1, authentic],
    ]) {
      assert.throws(() => addon.open(...args), TypeError);
    }
  }
}
if (isMainThread) for (let count = 0; count < Number(process.argv[2]); count++) new Worker(__filename);
