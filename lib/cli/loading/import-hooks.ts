import type { InitializeHook, LoadHook, ResolveHook } from 'node:module';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { isEsModule } from '../project';
import { isTypeScript, TypeScriptCompiler } from './typescript-compiler';

// Node's hooks for importing TypeScript as ES modules. They run in a thread of their own.

let compiler: TypeScriptCompiler;

export const initialize: InitializeHook<string> = (entry) => {
  compiler = new TypeScriptCompiler(entry, 'module');
};

export const resolve: ResolveHook = (specifier, context, next) => {
  const importer = sourceAt(context.parentURL);
  const file = importer && compiler.resolve(specifier, importer);
  return next(file ? pathToFileURL(file).href : specifier, context);
};

export const load: LoadHook = (url, context, next) => {
  const file = sourceAt(url);
  if (!file || !isEsModule(file)) return next(url, context);
  return { format: 'module', source: compiler.compile(file), shortCircuit: true };
};

function sourceAt(url: string | undefined): string | undefined {
  return url?.startsWith('file:') && isTypeScript(url) ? fileURLToPath(url) : undefined;
}
