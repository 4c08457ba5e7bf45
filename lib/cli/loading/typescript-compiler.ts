import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import type * as TypeScript from 'typescript';
import { undefinedIfMissing } from '../../support/missing-module';

export function isTypeScript(file: string): boolean {
  return /(?<!\.d)\.[cm]?ts$/.test(file);
}

/** Whether the project has a TypeScript that can be called from a program. */
export function hasCompiler(entry: string): boolean {
  try {
    return typeof compilerAt(entry).createProgram === 'function';
  } catch (error) {
    return undefinedIfMissing('typescript', error) ?? false;
  }
}

function compilerAt(entry: string): typeof TypeScript {
  return createRequire(entry)('typescript') as typeof TypeScript;
}

/**
 * Compiles in memory, with the project's own TypeScript and tsconfig.json, and reports no type errors. It looks at the
 * whole program, because a file alone does not tell the types that decorators record, such as that of an enum.
 */
export class TypeScriptCompiler {
  private readonly ts: typeof TypeScript;
  private readonly options: TypeScript.CompilerOptions;
  private readonly host: TypeScript.CompilerHost;
  private readonly projectFiles: readonly string[];
  private program: TypeScript.Program;

  constructor(entry: string, format: 'commonjs' | 'module') {
    const ts = (this.ts = compilerAt(entry));
    const project = this.projectOf(entry);
    this.projectFiles = project?.fileNames ?? [];
    this.options = {
      target: ts.ScriptTarget.ES2022,
      ...(project?.options ?? {
        experimentalDecorators: true,
        emitDecoratorMetadata: true,
        useDefineForClassFields: false,
      }),
      ...(/^(Node\d+|NodeNext)$/.test(ts.ModuleKind[project?.options.module ?? 0]) && {
        esModuleInterop: true,
      }),
      module: format === 'module' ? ts.ModuleKind.ESNext : ts.ModuleKind.CommonJS,
      moduleResolution: ts.ModuleResolutionKind.Bundler,
      types: [],
      noCheck: true,
      noEmit: false,
      noEmitOnError: false,
      emitDeclarationOnly: false,
      declaration: false,
      composite: false,
      incremental: false,
      sourceMap: false,
      rewriteRelativeImportExtensions: false,
      outDir: undefined,
    };
    this.host = ts.createCompilerHost(this.options);
    this.program = ts.createProgram([entry], this.options, this.host);
  }

  /** The source file that an import means, by the rules of tsconfig.json. `undefined` if Node should decide. */
  resolve(specifier: string, importer: string): string | undefined {
    const file = this.ts.resolveModuleName(specifier, importer, this.options, this.host).resolvedModule;
    return file && !file.isExternalLibraryImport && isTypeScript(file.resolvedFileName)
      ? file.resolvedFileName
      : undefined;
  }

  compile(file: string): string {
    // TypeORM finds entities by pattern, so that nothing imports them.
    if (!this.program.getSourceFile(file)) {
      const roots = [...this.program.getRootFileNames(), ...this.projectFiles, file];
      this.program = this.ts.createProgram([...new Set(roots)], this.options, this.host, this.program);
    }
    const source = this.program.getSourceFile(file);
    const [mistake] = this.program.getSyntacticDiagnostics(source);
    if (mistake) throw new Error(this.ts.formatDiagnostic(mistake, this.host).trim());
    let code: string | undefined;
    this.program.emit(source, (_name, text) => (code = text));
    if (code === undefined)
      throw new Error(`TypeScript gave no code for ${file}. Name the compiled configuration.`);
    return code;
  }

  private projectOf(entry: string): TypeScript.ParsedCommandLine | undefined {
    const { ts } = this;
    const path = ts.findConfigFile(dirname(entry), (name) => ts.sys.fileExists(name));
    if (path === undefined) return undefined;
    return ts.getParsedCommandLineOfConfigFile(path, undefined, {
      ...ts.sys,
      onUnRecoverableConfigFileDiagnostic({ messageText }): never {
        throw new Error(ts.flattenDiagnosticMessageText(messageText, '\n'));
      },
    });
  }
}
