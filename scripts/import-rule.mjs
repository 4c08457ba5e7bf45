// The ESLint rule that holds the structure which docs/architecture.md describes.
import { dirname, join, relative, resolve, sep } from 'node:path';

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
  cli: ['engines/typeorm', 'typeorm/integration', 'native/build', 'nest/strict/way-out'],
  bullmq: ['nest/protecting-module'],
  cache: ['nest/protecting-module'],
  logging: [],
  kms: [],
  testing: [],
  native: [],
};

const DOORS = /^core(\/spi)?$/;
const CORE_BASE = /^core\/(exceptions|options|limits|peers|diagnostics)$/;

/**
 * Whether a file may import another. Both are paths from `lib`, with no extension.
 * @type {(from: string, to: string) => boolean}
 */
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

/** @type {import('eslint').Rule.RuleModule} */
export const importsRunOneWay = {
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
