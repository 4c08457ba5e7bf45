import { performance } from 'node:perf_hooks';
import { expect, it, onTestFinished, vi } from 'vitest';
import { IdlePoll } from '../../lib/core/keys/erasure/idle-poll';

it('an idle instance asks the store ever more seldom, and often again once it is used', () => {
  let seconds = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => seconds * 1000);
  onTestFinished(() => clock.mockRestore());
  const polledAt: number[] = [];
  const poll = new IdlePoll(
    () => seconds === 0 || seconds === 300,
    () => void polledAt.push(seconds),
  );
  for (; seconds <= 302; seconds++) poll.tick();
  expect(polledAt.slice(9)).toEqual([9, 10, 25, 50, 100, 200, 300, 301, 302]);
});
