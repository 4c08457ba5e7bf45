import Module, { createRequire, register } from 'node:module';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { invalidOption } from '../../core/spi';
import { isEsModule } from '../project';
import { hasCompiler, isTypeScript, TypeScriptCompiler } from './typescript-compiler';

/** What Node's `require` is made of. Every loader of TypeScript replaces these. */
interface RequireInternals {
  _resolveFilename: (specifier: string, parent?: { filename: string | null }, ...rest: unknown[]) => string;
  _extensions: Record<
    string,
    ((module: { _compile(code: string, file: string): void }, file: string) => void) | undefined
  >;
}

const internals = Module as unknown as RequireInternals;

/** The exports of a JavaScript or TypeScript file. */
export async function importFile(path: string): Promise<unknown> {
  if (!isTypeScript(path) || !hasCompiler(path)) return importAsItIs(path);
  if (isEsModule(path)) {
    register(pathToFileURL(join(__dirname, 'import-hooks.js')), { data: path });
    return importAsItIs(path);
  }
  compileOnRequire(path);
  try {
    return createRequire(path)(path);
  } catch (error) {
    // A newer Node, or a loader of the user's, runs a file with top-level await whatever its package says.
    if (!(error instanceof SyntaxError)) throw error;
    return importAsItIs(path).catch(() => Promise.reject(error));
  }
}

function importAsItIs(path: string): Promise<unknown> {
  return import(pathToFileURL(path).href).catch((error: NodeJS.ErrnoException) => {
    if (error.code !== 'ERR_UNKNOWN_FILE_EXTENSION') throw error;
    throw invalidOption(
      'Node cannot load this file. For TypeScript, install the package typescript (5 or 6), or name the compiled file with --config.',
    );
  });
}

function compileOnRequire(entry: string): void {
  const compiler = new TypeScriptCompiler(entry, 'commonjs');
  for (const extension of ['.ts', '.cts'])
    internals._extensions[extension] = (module, file): void => module._compile(compiler.compile(file), file);
  const resolveFilename = internals._resolveFilename.bind(Module);
  internals._resolveFilename = (specifier, parent, ...rest): string => {
    const importer = parent?.filename;
    const file = importer && isTypeScript(importer) ? compiler.resolve(specifier, importer) : undefined;
    return resolveFilename(file ? resolve(file) : specifier, parent, ...rest);
  };
}
