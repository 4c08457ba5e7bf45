import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';
import { importsRunOneWay } from './scripts/import-rule.mjs';

export default defineConfig(
  { ignores: ['**/dist/', '**/build/', '**/node_modules/', 'coverage/'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: {
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }],
    },
  },
  {
    files: ['lib/**/*.ts', 'sample-app/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': 'error',
      // Optional peers are loaded on demand.
      '@typescript-eslint/no-require-imports': [
        'error',
        { allow: ['^(typeorm|rxjs|class-transformer|@aws-sdk/|crc-32/|pino|nestjs-pino|@nestjs/)'] },
      ],
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_' }],
    },
  },
  {
    files: ['lib/**'],
    plugins: { structure: { rules: { imports: importsRunOneWay } } },
    rules: { 'structure/imports': 'error' },
  },
  {
    files: ['lib/**'],
    ignores: ['lib/core/**'],
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector:
            'MemberExpression:matches([property.name="fieldCodec"], [property.name=/^(codec|keys)$/]:matches([object.name=/^(encrypter|engine)$/], [object.property.name=/^(encrypter|engine)$/]))',
          message: 'This reaches past the doors into core. Use what core/spi.ts exports.',
        },
      ],
    },
  },
  {
    files: ['sample-app/**/*.ts'],
    rules: {
      'no-restricted-imports': [
        'error',
        { patterns: [{ regex: '/(lib|dist)/', message: 'Use the public API.' }] },
      ],
    },
  },
  { files: ['sample-app/public/**'], languageOptions: { globals: globals.browser } },
  {
    files: ['test/**'],
    rules: { '@typescript-eslint/no-explicit-any': 'off', '@typescript-eslint/no-require-imports': 'off' },
  },
);
