import { Controller, Get, Logger as NestLogger } from '@nestjs/common';
import { Logger, LoggerModule, PinoLogger } from 'nestjs-pino';
import { execFileSync } from 'node:child_process';
import pino from 'pino';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { RedactingLogger, withRedaction } from '../../lib/logging';
import { failureOf, Note } from '../support/kit';
import { useApps } from '../support/nest';
import { CLEAR, Member, until } from '../support/ways-out';

const R = '[redacted]';
const note = () => new Note('n1', 'Ada Example');

function sink() {
  const lines = [];
  return { lines, write: (line) => void lines.push(JSON.parse(line)) };
}

describe('pino', () => {
  it.each<[string, object, (logger: any) => void]>([
    ['an instance', {}, (logger) => logger.info(note())],
    ['a nested instance', {}, (logger) => logger.info({ all: [note()] }, 'seen')],
    ['an interpolated value', {}, (logger) => logger.info('seen %o and %j', note(), new Member())],
    ['an error', {}, (logger) => logger.error(Object.assign(new Error('No Ada Example'), { note: note() }))],
    ['a child', {}, (logger) => logger.child(note()).info('seen')],
    [
      'a grandchild with options',
      {},
      (logger) => logger.child({}).child({ note: note() }, { level: 'debug' }).debug('seen'),
    ],
    ['setBindings', {}, (logger) => (logger.setBindings({ note: note() }), logger.info('seen'))],
    ['base', { base: { note: note() } }, (logger) => logger.info('seen')],
    ['a mixin', { mixin: () => ({ note: note() }) }, (logger) => logger.info('seen')],
    [
      'what a serializer picks',
      { serializers: { note: ({ text }) => text } },
      (logger) => logger.info({ note: note() }),
    ],
    ['what a serializer looks up', { serializers: { id: note } }, (logger) => logger.info({ id: 1 })],
    [
      "a child's serializer",
      {},
      (logger) => logger.child({ id: 1 }, { serializers: { id: note } }).info('seen'),
    ],
    [
      'what a hook adds',
      {
        hooks: {
          logMethod(args, method) {
            method.call(this, note(), ...args);
          },
        },
      },
      (logger) => logger.info('seen'),
    ],
  ])('redacts %s', (_name, options, log) => {
    const [plain, redacting] = [sink(), sink()];
    log(pino(withRedaction(options), redacting));
    log(pino(options, plain));
    expect(JSON.stringify(plain.lines)).toMatch(CLEAR);
    expect(JSON.stringify(redacting.lines)).not.toMatch(CLEAR);
    expect(JSON.stringify(redacting.lines)).toContain(R);
  });

  it('writes other lines as plain pino does, and keeps the options', () => {
    const error = new Error('failed');
    const linesWith = (adapt) => {
      const [stream, onChild] = [sink(), vi.fn()];
      const logger = pino(adapt({ timestamp: false, redact: ['token'], onChild }), stream);
      logger
        .child({ job: 1 })
        .warn({ id: 1, name: 'tea', token: 't', at: new Date(0), err: error }, 'sold %d', 2);
      return [stream.lines, onChild.mock.calls.length];
    };
    expect(linesWith(withRedaction)).toEqual(linesWith((options) => options));
  });

  it('refuses to stand in front of a logger that it cannot reach', async () => {
    expect((await failureOf(() => withRedaction({ logger: pino({}, sink()) }))).code).toBe('GDPR-4001');
  });

  it('covers a second copy of pino, and hides all bindings of its first child', () => {
    const program = `
      const { PersonalData } = require('./dist/without-nest');
      const options = require('./dist/logging').withRedaction({ base: null, timestamp: false });
      for (const file in require.cache) if (/node_modules.pino.(pino|lib)/.test(file)) delete require.cache[file];
      class Note { id = 1; text = 'Ada Example'; }
      PersonalData()(Note.prototype, 'text');
      const logger = require('pino')(options, { write: (line) => process.stdout.write(line) });
      for (const round of [1, 2]) logger.child(new Note()).info({});`;
    const lines = execFileSync(process.execPath, ['-e', program], { encoding: 'utf8' }).trim().split('\n');
    expect(lines.map((line) => JSON.parse(line))).toEqual([R, 1].map((id) => ({ level: 30, id, text: R })));
  });
});

describe('in Nest', () => {
  const apps = useApps();

  it("nestjs-pino redacts in a request's child loggers", async () => {
    const stream = sink();
    @Controller()
    class Notes {
      @Get() async get() {
        const logger = await app.resolve(PinoLogger);
        logger.setContext('Notes');
        logger.info(note(), 'spread');
        new NestLogger('Notes').log(note());
        logger.assign({ assigned: note() });
        logger.info('assigned');
      }
    }
    const options = withRedaction({
      customProps: () => ({ custom: note() }),
      serializers: { req: ({ raw }) => ({ user: raw.user, url: raw.url, host: raw.headers.host }) },
    });
    const module = await apps.compile({
      imports: [LoggerModule.forRoot({ pinoHttp: [options, stream], assignResponse: true })],
      controllers: [Notes],
    });
    const app = apps.keep(module.createNestApplication());
    app.use((request, _response, next) => ((request.user = note()), next()));
    app.useLogger(app.get(Logger));
    await app.listen(0, '127.0.0.1');
    stream.lines.length = 0;
    expect((await fetch(await app.getUrl())).status).toBe(200);
    const hidden = { id: 'n1', text: R };
    const request = {
      custom: hidden,
      req: { user: hidden, url: '/', host: expect.stringContaining('127.0.0.1') },
    };
    await until(() => expect(stream.lines).toHaveLength(4));
    expect(stream.lines).toMatchObject([
      { ...request, ...hidden, msg: 'spread' },
      { ...request, ...hidden, context: 'Notes' },
      { ...request, assigned: hidden },
      { ...request, assigned: hidden, res: { statusCode: 200 } },
    ]);
  });

  it.each([{}, { json: true }, 'Context'])(
    "RedactingLogger writes through Nest's console logger (%o)",
    (options) => {
      const written = [];
      for (const stream of [process.stdout, process.stderr]) {
        const spy = vi.spyOn(stream, 'write').mockImplementation((text) => written.push(text) > 0);
        onTestFinished(() => spy.mockRestore());
      }
      const logger = new RedactingLogger(options);
      for (const level of ['log', 'error', 'warn', 'debug', 'verbose', 'fatal'])
        logger[level](note(), 'Notes');
      logger.setLogLevels(['error']);
      logger.log(note());
      expect(written).toEqual(Array(6).fill(expect.stringContaining(R)));
      expect(written.join()).not.toMatch(CLEAR);
    },
  );

  it('RedactingLogger stands in front of any other logger', () => {
    const inner = { log: vi.fn(), warn: vi.fn(), error: vi.fn() };
    const logger = new RedactingLogger(inner);
    logger.warn('late', { note: note() }, 'Notes');
    logger.debug('It has no such level.');
    expect(inner.warn.mock.calls).toEqual([['late', { note: new Note('n1', R) }, 'Notes']]);
  });
});
