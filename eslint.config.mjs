import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import { dirname, join, relative, resolve, sep } from 'node:path';
import tseslint from 'typescript-eslint';

/** Each part of core, and the parts below it that it may import. All may import the files directly in `core`. */
const CORE = {
  schema: [],
  cipher: [],
  keys: ['schema', 'cipher'],
  codec: ['schema', 'cipher', 'keys'],
  objects: ['schema', 'cipher', 'keys', 'codec'],
  records: ['schema', 'cipher', 'keys', 'codec', 'objects'],
  messages: ['schema', 'cipher', 'keys', 'codec', 'objects'],
};

/** The folders of `keys`. Each may import only those before it, and none the files directly in `keys`. */
const KEYS = ['store', 'ledger', 'master-keys', 'state', 'cache', 'erasure'];

/** What each folder outside core may import besides itself, `support` and the two doors into core. */
const OUTSIDE = {
  engines: [],
  typeorm: ['engines/typeorm'],
  cqrs: [],
  nest: ['engines/typeorm', 'typeorm/integration', 'cqrs/integration'],
  cli: ['engines/typeorm', 'typeorm/integration', 'native/build'],
  testing: [],
  native: [],
};

const DOORS = /^core(\/spi)?$/;
const CORE_BASE = /^core\/(exceptions|options|limits|peers|diagnostics)$/;

/** Whether a file may import another. Both are paths from `lib`, with no extension. */
function mayImport(from, to) {
  const [folder, part, subpart] = from.split('/');
  const [toFolder, toPart, toSubpart] = to.split('/');
  if (toFolder === 'support') return true;
  if (part === undefined) return toFolder !== 'core' || DOORS.test(to);
  if (folder !== 'core')
    return folder !== 'support' && (toFolder === folder || DOORS.test(to) || OUTSIDE[folder].includes(to));
  if (toFolder !== 'core' || DOORS.test(to)) return false;
  if (CORE_BASE.test(to) || /^core\/(index|spi)$/.test(from)) return true;
  if (part === 'keys' && toPart === 'keys' && from.split('/').length > 3)
    return KEYS.slice(0, KEYS.indexOf(subpart) + 1).includes(toSubpart);
  return toPart === part || Boolean(CORE[part]?.includes(toPart));
}

const importsRunOneWay = {
  create(context) {
    const { filename, cwd } = context;
    const inLib = (path) => relative(join(cwd, 'lib'), path).replaceAll(sep, '/').replace(/\.ts$/, '');
    const from = inLib(filename);
    const check = (node, name) => {
      const isAllowed = name.startsWith('.')
        ? mayImport(from, inLib(resolve(dirname(filename), name)))
        : !/^(core|support)\//.test(from) || !/^(@nestjs\/|typeorm|rxjs)/.test(name);
      if (!isAllowed)
        context.report({ node, message: `${from} may not import ${name}. See docs/architecture.md.` });
    };
    return {
      'ImportDeclaration, ExportNamedDeclaration, ExportAllDeclaration, ImportExpression, TSImportType': (
        node,
      ) => typeof node.source?.value === 'string' && check(node, node.source.value),
      'CallExpression[callee.name="require"] > Literal': (node) => check(node, node.value),
    };
  },
};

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
