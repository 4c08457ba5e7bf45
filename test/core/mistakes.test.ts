import { expect, it } from 'vitest';
import { DataSubjectId, FieldEncrypter, InMemoryCryptoEngine, PersonalData } from '../../lib/core';
import { Pkcs11CryptoEngine } from '../../lib/engines/pkcs11';
import { SqlCryptoEngine } from '../../lib/engines/sql';
import { VaultCryptoEngine } from '../../lib/engines/vault';
import { TypeOrmCryptoEngine } from '../../lib/typeorm';
import { failureOf, kitOn, make, Note } from '../support/kit';

it.each<[string, (typo: any) => unknown]>([
  ['an encrypter', (typo) => new FieldEncrypter(new InMemoryCryptoEngine(), typo)],
  ['a call', (typo) => kitOn().encrypter.encrypt({}, typo)],
  ['the TypeORM engine', (typo) => new TypeOrmCryptoEngine({ database: { type: 'postgres' }, ...typo })],
  ['the SQL engine', (typo) => new SqlCryptoEngine(typo)],
  ['a table', (table) => new SqlCryptoEngine({ pool: { connect() {}, totalCount: 0 } as any, table })],
  [
    'the Vault engine',
    (typo) => new VaultCryptoEngine({ address: 'http://127.0.0.1:1', token: 't', ...typo }),
  ],
  ['the HSM engine', (typo) => new Pkcs11CryptoEngine(typo)],
])('a misspelt option of %s is refused', async (_name, use) => {
  expect((await failureOf(() => use({ masterkey: 'x' }))).message).toMatch(/no option "masterkey"/);
});

it('a decorator with no parentheses is refused', () => {
  for (const target of [Note, Note.prototype])
    expect(() => PersonalData(target as any)).toThrow(/Note: @PersonalData has no parentheses/);
});

it("a reference that drops its target's prefix is refused", async () => {
  class Employee {
    @DataSubjectId({ prefix: 'employee-' }) id = 1;
  }
  const error = await failureOf(kitOn().write(make(Employee, {}), 'x'));
  expect(error.message).toMatch(/Note.id: it refers to Employee.id.*prefix: 'employee-'/);
});
