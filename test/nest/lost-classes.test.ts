import { Type } from 'class-transformer';
import { lastValueFrom, of } from 'rxjs';
import { describe, expect, it } from 'vitest';
import {
  DataSubjectId,
  DecryptPipe,
  FieldEncrypter,
  GdprModule,
  InMemoryCryptoEngine,
  PersonalData,
  protectClientProxy,
  RedactInterceptor,
  SerializedPersonalData,
} from '../../lib';
import { ciphertext, failureOf, kitOn, warnings } from '../support/kit';
import { useApps } from '../support/nest';

class Person {
  @DataSubjectId() id = 'a';
  @PersonalData() name = 'canary';
  @PersonalData() email = 'canary@example.com';
}
class Page {}

const plain = () => ({ ...new Person() });
const { encrypter } = kitOn();

describe('a global interceptor', () => {
  const context: any = { getClass: () => Page, getHandler: () => plain };
  const send = (response) =>
    lastValueFrom(new RedactInterceptor(encrypter).intercept(context, { handle: () => of(response) }));

  it('refuses a spread instance, also beside a decorated one', async () => {
    for (const response of [plain(), { ...plain(), friends: [new Person()] }])
      expect((await failureOf(send(response))).message).toMatch(/4007.*Person.name/);
  });

  it('refuses JSON text as it does objects, and only warns of an id with a single field', async () => {
    class Tagged {
      @DataSubjectId() id = 'a';
      @PersonalData() tag = 'canary';
    }
    const warned = warnings();
    const text = JSON.stringify({ id: 1, tag: 'sale' });
    expect([await send(text), await send(text)]).toEqual([text, text]);
    expect(warned).toEqual([expect.stringContaining(`looks like a ${Tagged.name}`)]);
    const echo = (_pattern, data) => of(data);
    const client = protectClientProxy({ emit: echo, send: echo, close() {} }, encrypter);
    expect(await lastValueFrom(client.send('t', text))).toBe(text);
    expect((await failureOf(send(JSON.stringify(plain())))).code).toBe('GDPR-4007');
  });

  it('passes what only shares a name or two', async () => {
    expect(await send({ id: 1, name: 'Plan', owner: new Person() })).toMatchObject({
      name: 'Plan',
      owner: { name: '' },
    });
  });

  it('refuses a misspelt group', () => {
    expect(() => new RedactInterceptor(encrypter, { groups: ['helth'] })).toThrow(/"helth"/);
  });
});

describe('DecryptPipe', () => {
  const take = (value, metatype) => new DecryptPipe(encrypter).transform(value, { type: 'body', metatype });

  it('refuses ciphertext that no decorated field accounts for', async () => {
    const sealed = { ...(await encrypter.encrypt(new Person())) };
    for (const [value, type] of [
      [{ items: [sealed] }, Page],
      [sealed.name, String],
      [{ items: [sealed] }, Person],
    ])
      expect((await failureOf(take(value, type))).code).toBe('GDPR-4007');
    expect(await take(sealed, Person)).toEqual(plain());
  });

  it('leaves bytes alone', async () =>
    expect(await take(Buffer.from('x'), Buffer)).toEqual(Buffer.from('x')));
});

describe('a protected client', () => {
  const apps = useApps();
  function clientOn(encrypter: FieldEncrypter) {
    const sent = [];
    const emit = (_pattern, data) => of(sent.push(data));
    return {
      sent,
      client: protectClientProxy({ emit, emitBatch: emit, send: emit, close() {} }, encrypter) as any,
    };
  }

  it("applies type inside Kafka's envelopes, and refuses one that it does not know", async () => {
    const { sent, client } = clientOn(encrypter);
    const message = { key: 'a', value: plain() };
    await lastValueFrom(client.emit('t', message, { type: Person }));
    await lastValueFrom(client.emitBatch('t', { messages: [message] }, { type: Person }));
    const sealed = { key: 'a', value: { id: 'a', name: ciphertext, email: ciphertext } };
    expect(sent).toEqual([sealed, { messages: [sealed] }]);
    const error = await failureOf(lastValueFrom(client.send('t', { body: plain() }, { type: Person })));
    expect([error.code, sent.length]).toEqual(['GDPR-4007', 2]);
  });

  it('takes no DTO for an envelope, and no typed or protected object for a lost one', async () => {
    class Order {
      @Type(() => Person) customer: Person;
    }
    class Renamed {
      @DataSubjectId() id = 'a';
      @SerializedPersonalData() before: object = plain();
    }
    const { sent, client } = clientOn(encrypter);
    const emit = (data, type?) => lastValueFrom(client.emit('t', data, { type }));
    await emit({ customer: plain(), value: { amount: 5 }, messages: [] }, Order);
    await emit({ id: 'a', name: null, items: [{ name: 'Widget' }] }, Person);
    await emit({ id: 1, name: 'Widget' }, Page);
    await emit(new Renamed());
    expect([sent.length, JSON.stringify(sent)]).toEqual([4, expect.not.stringContaining('canary')]);
    const incoming = { ...sent[3], before: [] };
    expect(await new DecryptPipe(encrypter).transform(incoming, { type: 'body', metatype: Renamed })).toEqual(
      new Renamed(),
    );
  });

  it('sends what was emitted before shutdown ends', async () => {
    const engine = new InMemoryCryptoEngine();
    const app = await apps.start({ imports: [GdprModule.forRoot({ engine })] });
    const { store } = engine.keys.client;
    const create = store.create.bind(store);
    store.create = (rows) => new Promise((resolve) => setTimeout(resolve, 30)).then(() => create(rows));
    const { sent, client } = clientOn(app.get(FieldEncrypter));
    client.emit('t', new Person());
    await app.close();
    expect(sent).toHaveLength(1);
  });
});
