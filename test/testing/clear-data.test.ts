import { describe, expect, it } from 'vitest';
import { assertNoClearPersonalData } from '../../lib/testing';
import { kitOn, Note } from '../support/kit';

describe('assertNoClearPersonalData', () => {
  it('names a clear field in instances, typed objects, rows and text', async () => {
    const note = new Note('a', 'the "canary"');
    const stored = await kitOn().encrypter.encrypt(note, { copy: true });
    const forms: [(value) => unknown, object][] = [
      [(value) => ({ items: [value] }), {}],
      [(value) => [{ ...value }], { type: Note }],
      [({ text }) => [{ column: Buffer.from(text) }], { from: note }],
      [JSON.stringify, { from: [note] }],
    ];
    for (const [form, options] of forms) {
      assertNoClearPersonalData(form(stored), options);
      expect(() => assertNoClearPersonalData(form(note), options)).toThrow(
        /^Clear personal data in Note.text.$/,
      );
    }
  });

  it('refuses to pass what it cannot judge', () => {
    expect(() => assertNoClearPersonalData({ text: 'canary' })).toThrow(/could never fail/);
  });
});
