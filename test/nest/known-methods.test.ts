import { lastValueFrom, of } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { protectClientProxy } from '../../lib';
import { ciphertext, kitOn, Note } from '../support/kit';
import { useApps } from '../support/nest';

class Client {
  readonly sent = [];
  isClosed = false;
  emit(_pattern, data) {
    return of(this.sent.push(data));
  }
  send() {}
  close() {
    this.isClosed = true;
  }
  announce(data) {
    return this.emit('announced', data);
  }
  onApplicationShutdown() {
    this.letGo();
  }
  letGo() {
    this.isClosed = true;
  }
}

describe('a protected client', () => {
  const apps = useApps();
  const { encrypter } = kitOn();

  it('refuses a method that it does not know, and claims none that the client lacks', () => {
    const safe = protectClientProxy(new Client(), encrypter);
    expect(() => safe.announce(new Note('a', 'canary'))).toThrow(/4130.*announce.*allow/);
    expect([safe.sent, safe['emitBatch'], safe['getService']]).toEqual([[], undefined, undefined]);
  });

  it('encrypts what an allowed method emits', async () => {
    const safe = protectClientProxy(new Client(), encrypter, { allow: ['announce'] });
    await lastValueFrom(safe.announce(new Note('a', 'canary')));
    expect(safe.sent).toEqual([{ id: 'a', text: ciphertext }]);
  });

  it('takes only a list as allow', () => {
    expect(() => protectClientProxy(new Client(), encrypter, { allow: 'announce' as any })).toThrow(
      /4001.*allow/,
    );
  });

  it("can be a provider, whose hooks call the client's other methods", async () => {
    const client = new Client();
    const app = await apps.start({
      providers: [{ provide: 'safe', useFactory: () => protectClientProxy(client, encrypter) }],
    });
    await app.close();
    expect(client.isClosed).toBe(true);
  });
});
