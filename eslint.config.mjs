import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

const FOLDERS = ['core', 'engines', 'nest', 'typeorm', 'cqrs', 'cli', 'testing', 'native'];

/** Imports point inward. Each folder may use `core`, and of the others only what is listed here. */
const MAY_IMPORT = {
  core: [],
  engines: [],
  typeorm: ['engines/typeorm'],
  cqrs: [],
  nest: ['engines/typeorm', 'typeorm/integration', 'cqrs/integration'],
  cli: ['engines/typeorm', 'typeorm/integration', 'native/build'],
  testing: [],
  native: [],
};

function importRule(folder) {
  // An engine's folder is named like an integration, and engines share `sql`.
  const others = FOLDERS.filter((other) => other !== folder && other !== 'core');
  const allowed = MAY_IMPORT[folder].map((path) => `(?!${path}$)`).join('');
  const patterns = [
    { regex: `^(\\.\\./)+${allowed}(${others.join('|')})(/|$)`, message: 'Imports point inward.' },
  ];
  if (folder === 'core')
    patterns.push({ regex: '^(@nestjs/|typeorm|rxjs)', message: 'core needs no framework.' });
  return { files: [`lib/${folder}/**`], rules: { 'no-restricted-imports': ['error', { patterns }] } };
}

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
        { allow: ['^(typeorm|rxjs|class-transformer|@nestjs/)'] },
      ],
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_' }],
    },
  },
  Object.keys(MAY_IMPORT).map(importRule),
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
