import { ClassSerializerInterceptor, ValidationPipe } from '@nestjs/common';
import { Reflector } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { DecryptPipe, EncryptInterceptor, GdprModule } from '../../lib';
import { ciphertext, kitOn, sharedStore } from '../support/kit';
import { useApps } from '../support/nest';
import { Redacted, Routes, held } from './routes';

describe.each([
  ['Express', ExpressAdapter],
  ['Fastify', FastifyAdapter],
])('on %s', (_name, Adapter: any) => {
  const apps = useApps();

  async function start(configure: (app) => void = () => undefined) {
    const shared = sharedStore();
    const engine = shared.engine({ maxStalenessMs: 0 });
    const module = await apps.compile({
      imports: [GdprModule.forRoot({ engine })],
      controllers: [Routes, Redacted],
    });
    const app = apps.keep(module.createNestApplication(new Adapter(), { forceCloseConnections: true }));
    configure(app);
    await app.listen(0, '127.0.0.1');
    const url = await app.getUrl();
    const call = async (path: string, body?: unknown) => {
      const response = await fetch(
        `${url}/${path}`,
        body && {
          method: 'POST',
          headers: { 'content-type': 'application/json' },
          body: JSON.stringify(body),
        },
      );
      const text = await response.text();
      return {
        status: response.status,
        text,
        get json() {
          return JSON.parse(text);
        },
      };
    };
    return { call, shared, ...kitOn(engine) };
  }
  const sealed = { id: 'a', email: ciphertext };
  const validating = (app) => app.useGlobalPipes(new ValidationPipe());

  it.each([
    ['one', sealed],
    ['page', { items: [sealed], total: 1 }],
    ['outer', [{ full_name: ciphertext }]],
    ['inner', [{ full_name: ciphertext }]],
    ['flattened', sealed],
    ['mapped', sealed],
    ['declared', sealed],
    ['typed', { items: [sealed] }],
    ['serialized-as', [sealed]],
  ])('EncryptInterceptor protects /%s', async (path, expected) => {
    const { call, read } = await start();
    const { json, text } = await call(path);
    expect(json).toEqual(expected);
    expect(await read('a', /gdpr2:[\w-]+/.exec(text)[0])).toMatch(/^canary/);
  });

  it.each([false, true])('works globally beside a global serializer (reversed: %s)', async (isReversed) => {
    const { call } = await start((app) => {
      const both = [app.get(EncryptInterceptor), new ClassSerializerInterceptor(app.get(Reflector))];
      app.useGlobalInterceptors(...(isReversed ? both.reverse() : both));
    });
    expect((await call('bare')).json).toEqual([{ full_name: ciphertext }]);
  });

  it('protects each value of a stream, and leaves a file alone', async () => {
    const { call } = await start();
    const streamsObjects = !/"version": "11/.test(
      readFileSync('node_modules/@nestjs/core/package.json', 'utf8'),
    );
    for (const path of streamsObjects ? ['events', 'generator', 'readable'] : ['events']) {
      expect((await call(path)).text.match(/gdpr2:|canary/g)).toEqual(['gdpr2:', 'gdpr2:']);
    }
    expect((await call('file')).text).toBe('bytes');
  });

  it('refuses a response that has lost its class', async () => {
    const { call } = await start();
    expect((await call('spread')).json).toEqual({
      statusCode: 500,
      code: 'GDPR-4007',
      message: 'Internal server error',
    });
    expect(apps.logs).toEqual([expect.stringMatching(/Routes.spread holds a plain object .* Contact.email/)]);
  });

  it('redacts by group or wholly, with no key store, and decrypts stored ciphertext', async () => {
    const { call, write, shared } = await start();
    expect((await call(`stored/${await write('a', 'ada')}`)).json).toEqual({
      items: [{ id: 'a', email: 'ada' }],
    });
    shared.isDown = true;
    expect([(await call('redacted')).json, (await call('all')).json]).toEqual([
      { ...held, note: '' },
      { id: 'a', email: '[erased]' },
    ]);
  });

  it('decrypts input before any validation, and gives the handler instances', async () => {
    const { call, write } = await start(validating);
    const [contact, clear] = [
      { id: 'a', email: await write('a', 'ada@example.com') },
      { id: 'a', email: 'ada@example.com' },
    ];
    for (const path of ['param', 'route'])
      expect((await call(path, contact)).json).toEqual({ isInstance: true, value: clear });
    expect((await call('list', [contact])).json).toEqual({ isInstance: true, value: [clear] });
    expect((await call('batch', { items: [contact] })).json).toEqual({ isInstance: true, value: [clear] });
    expect((await call('param', { id: 'a', email: await write('a', 'no address') })).json.message).toEqual([
      'email must be an email',
    ]);
    expect((await call('untyped', [contact])).json.code).toBe('GDPR-4007');
  });

  it('decrypts for no route that did not ask, even as a global pipe', async () => {
    const { call, write } = await start((app) => app.useGlobalPipes(app.get(DecryptPipe)));
    const contact = { id: 'a', email: await write('a', 'ada') };
    expect([
      (await call('echo', contact)).json.email,
      (await call('param', contact)).json.value.email,
    ]).toEqual([contact.email, 'ada']);
  });

  it('answers 400, 410 and 503, with no personal data', async () => {
    const { call, write, keys, shared } = await start();
    const email = await write('a', 'canary');
    const answers = [];
    for (const body of [
      { id: 'a', email: email.slice(0, -2) },
      { id: 'canary', email },
      { email },
      { id: 'a', email: { canary: 1 } },
    ])
      answers.push(await call('param', body));
    answers.push(
      await call('list', [{ id: 'a', email: 'canary' }]),
      await call(`stored/${email.slice(0, -2)}`),
    );
    await keys.eraseSubject('a');
    answers.push(await call('one'));
    shared.isDown = true;
    answers.push(await call('one'), await call('param', { id: 'a', email }));
    expect(answers.map(({ status }) => status)).toEqual([400, 400, 400, 400, 400, 500, 410, 503, 503]);
    expect([...answers.map(({ text }) => text), ...apps.logs].join()).not.toContain('canary');
  });
});
