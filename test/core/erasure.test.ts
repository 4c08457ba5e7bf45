import { describe, expect, it } from 'vitest';
import { DataSubjectId, PersonalData, SubjectErasedException } from '../../lib/core';
import { failureOf, kitOn, listOf, sharedStore } from '../support/kit';

class Member {
  @DataSubjectId({ group: 'name', prefix: 'name-' }) @DataSubjectId({ group: 'home', prefix: 'home-' }) id =
    4;
  @PersonalData({ group: 'name' }) name = 'Ada';
  @PersonalData({ group: 'home' }) home = 'Elm';
}
class Employee {
  @DataSubjectId({ prefix: 'employee-' }) id = 4;
  @PersonalData() name = 'Bo';
}

describe('eraseSubject', () => {
  const prepared = async () => {
    const kit = kitOn();
    await kit.encrypter.encrypt([new Member(), new Employee()]);
    const erased = async () => {
      const ids = ['4', 'name-4', 'home-4', 'employee-4'];
      const states = await Promise.all(ids.map((id) => kit.keys.isErased(id)));
      return ids.filter((_id, at) => states[at]);
    };
    return { ...kit, erased };
  };

  it('throws, and erases nothing, if the id has a key under a declared prefix', async () => {
    const { keys, erased } = await prepared();
    expect((await failureOf(keys.eraseSubject(4))).message).toMatch(/4008.*"name-".*of: TheClass/);
    expect((await failureOf(keys.eraseSubject(4, { prefix: 'name-' } as any))).code).toBe('GDPR-4001');
    expect(await erased()).toEqual([]);
  });

  it.each([
    [{ of: Member }, ['name-4', 'home-4']],
    [{ of: [Member, Employee] }, ['name-4', 'home-4', 'employee-4']],
    [{ of: Member, groups: ['home'] }, ['home-4']],
    [{ groups: ['name'] }, ['name-4']],
    [{ prefixes: ['employee-'] }, ['4', 'employee-4']],
    [{ prefixes: ['employee-'], unprefixed: false }, ['employee-4']],
  ])('with %o erases %o', async (options, expected) => {
    const { keys, erased } = await prepared();
    await keys.eraseSubject(4, options);
    expect(await erased()).toEqual(expected);
  });

  it('asks whether a live unprefixed key is meant too', async () => {
    const { keys, write, erased } = await prepared();
    await write(4, 'x');
    expect((await failureOf(keys.eraseSubject(4, { of: Employee }))).message).toMatch(
      /unprefixed: true or false/,
    );
    await keys.eraseSubject(4, { of: Employee, unprefixed: true });
    expect(await erased()).toEqual(['4', 'employee-4']);
  });

  it('gives a receipt, and is safe to repeat', async () => {
    const { keys, write } = kitOn(sharedStore().engine({ maxStalenessMs: 5000 }));
    await write('x-1', 'x');
    const receipt = await keys.eraseSubject('1', { prefixes: ['x-'], reason: 'ticket 7' });
    expect(receipt).toMatchObject({
      reason: 'ticket 7',
      sequence: 1,
      keys: [
        { prefix: 'x-', outcome: 'destroyed' },
        { prefix: '', outcome: 'never-existed' },
      ],
    });
    expect(Date.parse(receipt.effectiveBy) - Date.parse(receipt.erasedAt)).toBeGreaterThanOrEqual(5000);
    expect((await keys.deleteKey('x-1')).keys[0].outcome).toBe('already-erased');
  });

  it('is completed by a retry when the ledger could not be written', async () => {
    const shared = sharedStore();
    const { keys, write, read } = kitOn(shared.engine());
    const stored = await write('a', 'x');
    shared.around = (method, call) =>
      method === 'appendLedger' ? Promise.reject(new Error('lost')) : call();
    expect((await failureOf(keys.eraseSubject('a'))).code).toBe('GDPR-5001');
    expect(await read('a', stored)).toBe('[erased]');
    shared.around = (_method, call) => call();
    expect(await keys.verifyLedger(await keys.eraseSubject('a'))).toMatchObject({ valid: true, records: 1 });
  });

  it('tells listeners, and fails if one does', async () => {
    const { keys } = kitOn();
    const notices = [];
    const stop = keys.onErased(() => Promise.reject(new Error('canary')));
    keys.onErased((notice) => notices.push(notice));
    expect((await failureOf(keys.eraseSubject('a'))).message).toMatch(
      /5007: The keys are destroyed, but an erasure listener failed \(Error\)/,
    );
    stop();
    const receipt = await keys.eraseSubject('a');
    expect(notices).toEqual([expect.any(Object), { subjectId: 'a', keyIds: ['a'], receipt }]);
  });
});

describe('rotate and reinstate', () => {
  it('refuse what makes no sense, and leave a live key alone', async () => {
    const { keys, write, read } = kitOn();
    expect((await failureOf(keys.rotate('a'))).code).toBe('GDPR-5002');
    const stored = await write('a', 'x');
    await keys.reinstate('a');
    expect(await read('a', stored)).toBe('x');
    await keys.eraseSubject('a');
    expect(await failureOf(keys.rotate('a'))).toBeInstanceOf(SubjectErasedException);
  });
});

describe('the ledger', () => {
  const edit = (entry, from, to) => ({ ...entry, body: entry.body.replace(from, to) });

  it.each([
    ['an edited record', (all) => all.with(1, edit(all[1], 'why', 'who')), /Record 2 has been edited/],
    ['a removed record', (all) => all.toSpliced(1, 1), /Record 2 has been removed/],
    ['a removed first record', (all) => all.slice(1), /Record 1 has been removed/],
    [
      'reordered records',
      ([a, b, c]) => [a, { ...c, sequence: 2 }, { ...b, sequence: 3 }],
      /Record 2 has been edited or moved/,
    ],
    ['a cut-off tail', (all) => all.slice(0, 2), /cut off after record 2/],
  ])('shows %s', async (_name, tamper: any, problem) => {
    const shared = sharedStore();
    const { keys } = kitOn(shared.engine());
    let receipt;
    for (const id of 'abc') receipt = await keys.eraseSubject(id, { reason: 'why' });
    expect(await keys.verifyLedger(receipt)).toMatchObject({
      valid: true,
      records: 3,
      head: { hash: receipt.hash },
    });
    const entries = tamper(await shared.inner.readLedger(1, 10));
    shared.around = async (method, call) =>
      method === 'readLedger' ? entries : method === 'lastLedgerEntry' ? entries.at(-1) : call();
    expect(await keys.verifyLedger(receipt)).toMatchObject({
      valid: false,
      problem: expect.stringMatching(problem),
    });
  });

  it('refuses to replay an altered record, or one from another store', async () => {
    const { keys } = kitOn();
    await keys.eraseSubject('a');
    const [record] = await listOf(keys.exportErasures());
    expect((await failureOf(keys.replayErasures([{ ...record, at: 'then' }]))).message).toMatch(
      /5006.*altered/,
    );
    expect((await failureOf(kitOn().keys.replayErasures([record]))).message).toMatch(/another key store/);
  });
});
