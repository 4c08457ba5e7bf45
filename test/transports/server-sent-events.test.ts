import { expect, it } from 'vitest';
import { overSse } from './event-stream';
import { describeTransport } from './transport-checks';

describeTransport([], 'server-sent events', overSse, (current) => {
  const REDACTED = 'data: {"id":"a","name":"[erased]"}';

  it.each(['redacted', 'made-inside'])(
    'protect the global MessageEvent of /%s, and keep its type',
    async (path) => {
      const text = await current().channel.read(path);
      expect(text.split('\n')).toEqual(expect.arrayContaining(['event: guest', REDACTED]));
    },
  );

  it('take a named class for that of the data, and pass other text', async () => {
    const text = await current().channel.read('typed');
    expect(text.split('\n')).toEqual(expect.arrayContaining(['data: heartbeat', REDACTED]));
  });

  it('refuse data that is JSON already', async () => {
    expect(await current().channel.read('text')).not.toContain('canary');
    expect(current().stage.logs.at(-1)).toMatch(/4007.*Feed.text is already text/);
  });
});
