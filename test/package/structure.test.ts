import { Linter } from 'eslint';
import { resolve } from 'node:path';
import tseslint from 'typescript-eslint';
import { expect, it } from 'vitest';
import { importsRunOneWay } from '../../scripts/import-rule.mjs';

function isAllowed(file: string, code: string) {
  const config = {
    files: ['**/*.ts'],
    languageOptions: { parser: tseslint.parser },
    plugins: { structure: { rules: { imports: importsRunOneWay } } },
    rules: { 'structure/imports': 'error' as const },
  };
  const messages = new Linter().verify(code, config, resolve('lib', `${file}.ts`));
  expect(messages.filter(({ ruleId }) => ruleId !== 'structure/imports')).toEqual([]);
  return messages.length === 0;
}

it.each([
  ['typeorm/a', '../core', true],
  ['typeorm/a', '../core/spi', true],
  ['typeorm/a', '../core/exceptions', false],
  ['engines/sql/a', '../../core/keys/store/key-store', false],
  ['nest/a', '../typeorm/integration', true],
  ['nest/a', '../typeorm/protection', false],
  ['core/records/a', '../codec/field-codec', true],
  ['core/records/a', '../messages/envelope', false],
  ['core/codec/a', '../objects/walk/walk', false],
  ['core/keys/a', '../codec/settings', false],
  ['core/keys/store/a', '../cache/key-cache', false],
  ['core/keys/cache/a', '../engine-runtime', false],
  ['core/schema/a', '../spi', false],
  ['core/schema/a', 'typeorm', false],
  ['support/a', '../core', false],
])('the linter decides whether %s may import %s: %s', (file, path, expected) => {
  const ways = [
    `import { a } from '${path}'`,
    `export * from '${path}'`,
    `require('${path}')`,
    `type A = import('${path}').A`,
  ];
  expect(ways.map((code) => isAllowed(file, code))).toEqual(ways.map(() => expected));
});
