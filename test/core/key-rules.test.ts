import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { access, type KeyEvent, type RecordState, transition } from '../../lib/core/keys/state/key-rules';

describe('the rules of a key', () => {
  const kinds = [
    'create',
    'rotate',
    'reinstate',
    'erase',
    'replay erasure',
    'replay reinstatement',
    'forget key id',
  ];
  const steps = fc.array(fc.tuple(fc.constantFrom(...kinds), fc.nat(3)), { maxLength: 12 });

  it('never lose a generation, bring one back, or change what they are given', () => {
    const property = fc.property(steps, (history) => {
      let record: RecordState;
      history.forEach(([kind, epoch], index) => {
        const made = { generation: { id: `${index}` }, stamp: 's', placeholder: 'none' };
        const event = Object.freeze({ kind, epoch, destroyed: ['lost'], ...made }) as KeyEvent;
        const before = structuredClone(record);
        const next = transition(record, event) ?? record;
        expect(record).toEqual(before);
        record = next;
        if (!before) return;
        const live = next.keys.map(({ id }) => id);
        expect(next.epoch).toBeGreaterThanOrEqual(before.epoch);
        expect(next.destroyed).toEqual(expect.arrayContaining([...before.destroyed]));
        expect([...live, ...next.destroyed]).toEqual(expect.arrayContaining(before.keys.map(({ id }) => id)));
        expect(live.filter((id) => next.destroyed.includes(id))).toEqual([]);
        if (kind === 'erase') expect(access(next, 'read')).toBe('erased');
      });
    });
    fc.assert(property, { seed: 1 });
  });

  it.each([
    [undefined, 'read', 1, 'missing'],
    [{ keys: [], prefixLength: 2 }, 'write', 1, 'erased'],
    [{ keys: [1], prefixLength: 2 }, 'write', 1, 'ambiguous'],
    [{ keys: [1], prefixLength: 2 }, 'erase', 0, 'ambiguous'],
    [{ keys: [1], prefixLength: 2 }, 'read', 1, 'allowed'],
    [{ keys: [1], prefixLength: 2 }, 'write', undefined, 'allowed'],
    [{ keys: [1] }, 'write', 1, 'allowed'],
  ])('give %o, to %s with a prefix of %s, as %s', (record: any, purpose: any, prefixLength, verdict) => {
    expect(access(record, purpose, prefixLength)).toBe(verdict);
  });
});
