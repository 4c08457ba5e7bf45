import { afterAll, afterEach, beforeAll, expect, it } from 'vitest';
import { describeWith, type Need } from '../support/needs';
import { type Guest, guest, PATIENTLY } from './guest';
import { createStage, type Side, type Stage } from './stage';

/** One way from a sender to a receiver. */
export interface Channel {
  /** The side whose library encrypts. */
  readonly sender: Side;
  /** The side whose library decrypts. */
  readonly reader: Side;
  /** Sends as a user's code would. It rejects if the sender hears of a failure. */
  send(value: Guest): unknown;
  /** Sends what is encrypted already, as a message that was stored or queued. */
  replay(stored: Guest): unknown;
  /** What has come out at the far end, decrypted. */
  received(): unknown[] | Promise<unknown[]>;
  wire(): string;
  /** Where a failure ends the connection, this makes a new one. */
  reconnect?(): Promise<unknown>;
}

/** What holds for every transport. `more` adds the tests of this one, on the same channel. */
export function describeTransport<C extends Channel>(
  needs: Need | Need[],
  name: string,
  open: (stage: Stage) => Promise<C>,
  more: (current: () => { channel: C; stage: Stage }) => void = () => undefined,
) {
  describeWith(needs, name, () => {
    let stage: Stage, channel: C;
    const receivedOf = async (prefix: string) =>
      (await channel.received()).filter((value: any) => value?.id?.startsWith(prefix));
    const arrival = (prefix: string) => expect.poll(() => receivedOf(prefix), PATIENTLY);

    beforeAll(async () => {
      stage = createStage();
      channel = await open(stage);
    });
    afterEach(() => {
      for (const side of [stage.client, stage.server]) side.isDown = side.isSlow = false;
      expect(channel.wire() + stage.logs.join()).not.toContain('canary');
    });
    afterAll(() => stage.close());

    it('puts only ciphertext on the wire, and leaves the sent object clear', async () => {
      const sent = guest('wire');
      await channel.send(sent);
      await arrival('wire').toStrictEqual([guest('wire')]);
      await expect.poll(() => channel.wire(), PATIENTLY).toContain('gdpr2:');
      expect(sent).toStrictEqual(guest('wire'));
    });

    it('keeps the order while keys are fetched', async () => {
      await channel.send(guest('order-warm'));
      await arrival('order').toHaveLength(1);
      stage.client.isSlow = stage.server.isSlow = true;
      const sent = ['cold-1', 'warm', 'cold-2', 'warm'].map((id, at) => guest(`order-${id}`, `canary ${at}`));
      await Promise.all(sent.map((value) => channel.send(value)));
      await arrival('order').toStrictEqual([guest('order-warm'), ...sent]);
    });

    it('gives replacement values for a person who was erased meanwhile', async () => {
      const stored = await channel.sender.encrypter.encrypt(guest('erased'));
      await channel.reader.keys.eraseSubject('erased');
      await channel.replay(stored);
      await arrival('erased').toStrictEqual([guest('erased', '[erased]')]);
    });

    it('names the cause in an outage, sends nothing, and works again afterwards', async () => {
      channel.sender.isDown = true;
      stage.logs.length = 0;
      const failures: string[] = [];
      Promise.resolve(channel.send(guest('outage-during'))).catch((error) => failures.push(error.message));
      await expect.poll(() => [...failures, ...stage.logs].join(), PATIENTLY).toContain('GDPR-5001');
      channel.sender.isDown = false;
      await channel.reconnect?.();
      await channel.send(guest('outage-after'));
      await arrival('outage').toStrictEqual([guest('outage-after')]);
      expect(channel.wire()).not.toContain('outage-during');
    });

    more(() => ({ channel, stage }));
  });
}
