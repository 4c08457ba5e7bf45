import {
  applyDecorators,
  Controller,
  Get,
  SerializeOptions,
  StandardSchemaSerializerInterceptor,
  UseInterceptors,
} from '@nestjs/common';
import { afterEach, beforeEach, describe, expect, it } from 'vitest';
import { z } from 'zod';
import { DecryptInterceptor, EncryptInterceptor, RedactInterceptor } from '../../lib';
import { ciphertext } from '../support/kit';
import { overSse } from './event-stream';
import { Guest, guest } from './guest';
import { createStage, listen, type Stage } from './stage';
import { describeTransport } from './transport-checks';

const id = z.string();
const name = z.string().max(10);

describeTransport([], 'a stream of responses under a Standard Schema', (stage) => {
  const schema = z.object({ data: z.object({ id, name }) });
  return overSse(
    stage,
    applyDecorators(SerializeOptions({ schema }), UseInterceptors(StandardSchemaSerializerInterceptor)),
  );
});

describe.each(['before', 'after'])(
  'a Standard Schema whose serializer is listed %s the interceptor',
  (place) => {
    let stage: Stage;
    beforeEach(() => void (stage = createStage()));
    afterEach(() => stage.close());

    async function answer(schema, response: unknown = guest(), ours: any = EncryptInterceptor) {
      const both = [StandardSchemaSerializerInterceptor, ours];
      @Controller()
      class Guests {
        @Get()
        @SerializeOptions({ schema } as any)
        @UseInterceptors(...(place === 'before' ? both : both.reverse()))
        get() {
          return response;
        }
      }
      const { port } = await listen(stage, { controllers: [Guests] });
      return (await fetch(`http://127.0.0.1:${port}`)).json() as any;
    }
    const read = (stored: string, subject = 'a') => stage.client.read(subject, stored);

    it('checks and changes the clear value, which is then encrypted', async () => {
      const body = await answer(z.object({ id, name: name.trim().toUpperCase() }), guest('a', ' canary '));
      expect([body, await read(body.name)]).toEqual([{ id: 'a', name: ciphertext }, 'CANARY']);
    });

    it('still fails a response that does not fit', async () => {
      expect((await answer(z.object({ name }), guest('a', 'canary is too long'))).statusCode).toBe(500);
    });

    it('may leave out the id, in nested objects and lists', async () => {
      const body = await answer(z.object({ items: z.array(z.object({ name })) }), [
        { items: [guest('a'), guest('b')], total: 2 },
      ]);
      expect(body).toEqual([{ items: [{ name: ciphertext }, { name: ciphertext }] }]);
      expect(await read(body[0].items[1].name, 'b')).toBe('canary');
    });

    it('works on a plain object of a named class', async () => {
      const body = await answer(z.object({ name }), { ...guest() }, EncryptInterceptor.with({ type: Guest }));
      expect([body, await read(body.name)]).toEqual([{ name: ciphertext }, 'canary']);
    });

    it('may add a default', async () => {
      expect(await answer(z.object({ name, role: z.string().default('guest') }))).toEqual({
        name: ciphertext,
        role: 'guest',
      });
    });

    it('may rename a field that it does not check', async () => {
      const body = await answer(z.object({ name: z.string() }).transform(({ name }) => ({ fullName: name })));
      expect(await read(body.fullName)).toBe('canary');
    });

    it('is refused if it moves a value that it checks', async () => {
      const body = await answer(
        z.object({ name }).transform(({ name }) => ({ greeting: `Dear ${name.toUpperCase()}` })),
      );
      expect([body.code, stage.logs]).toEqual(['GDPR-4131', [expect.stringMatching(/copies Guest.name/)]]);
    });

    it('computes nothing from a value that is to be redacted', async () => {
      const initial = z.object({ name }).transform(({ name }) => ({ name, initial: name[0] }));
      expect(await answer(initial, guest(), RedactInterceptor)).toEqual({ name: '[erased]', initial: '[' });
    });

    it('need not allow for the replacement value', async () => {
      expect(await answer(z.object({ name: z.string().regex(/^\w+$/) }), guest(), RedactInterceptor)).toEqual(
        { name: '[erased]' },
      );
    });

    it('sees what is decrypted', async () => {
      const stored = await stage.client.encrypter.encrypt(guest());
      expect(await answer(z.object({ name }), stored, DecryptInterceptor)).toEqual({ name: 'canary' });
    });
  },
);
