import { minifySync, transformSync } from '@swc/core';
import { createRequire } from 'node:module';
import ts from 'typescript';
import { describe, expect, it } from 'vitest';
import * as core from '../../lib/core';
import { ciphertext, kitOn } from '../support/kit';

const SOURCE = `
  import { DataSubjectId, DeepPersonalData, PersonalData } from 'core';
  class Address { @PersonalData() street: string = 'Elm'; }
  class Base { constructor(@DataSubjectId() readonly id: string) {} }
  export class Moved extends Base {
    @DeepPersonalData() address: Address = new Address();
    constructor(id: string, readonly note = '(a, b)', @PersonalData() private readonly email: string = 'x') { super(id); }
  }`;

const tsc = (options, source = SOURCE) =>
  ts.transpileModule(source, {
    compilerOptions: { module: ts.ModuleKind.CommonJS, target: ts.ScriptTarget.ES2022, ...options },
  }).outputText;

const swc = (transform, target: any = 'es2022') =>
  transformSync(SOURCE, {
    module: { type: 'commonjs' },
    jsc: {
      target,
      parser: { syntax: 'typescript', decorators: true },
      transform: { legacyDecorator: true, ...transform },
    },
  }).code;

function run(code: string) {
  const exports: any = {};
  new Function('exports', 'require', code)(exports, (name) =>
    name === 'core' ? core : createRequire(import.meta.url)(name),
  );
  return exports;
}

describe('decorators', () => {
  it.each([
    ['tsc with metadata', () => tsc({ experimentalDecorators: true, emitDecoratorMetadata: true })],
    ['tsc without metadata', () => tsc({ experimentalDecorators: true })],
    [
      'tsc with defined fields for ES2020',
      () =>
        tsc({ experimentalDecorators: true, useDefineForClassFields: true, target: ts.ScriptTarget.ES2020 }),
    ],
    ['SWC with metadata', () => swc({ decoratorMetadata: true })],
    ['SWC without metadata', () => swc({})],
    ['SWC for ES2020', () => swc({ useDefineForClassFields: true }, 'es2020')],
    ['a minifier', () => minifySync(swc({}), { mangle: true }).code],
  ])('work when compiled by %s', async (_name, compile) => {
    const { Moved } = run(compile());
    expect(await kitOn().encrypter.encrypt(new Moved('a'))).toMatchObject({
      id: 'a',
      note: '(a, b)',
      email: ciphertext,
      address: { street: ciphertext },
    });
  });

  it('name the compiler option when compiled as standard decorators', () => {
    const source = `import { PersonalData } from 'core'; export class A { @PersonalData() name = ''; }`;
    expect(() => run(tsc({}, source))).toThrow(/4004.*"experimentalDecorators": true/);
  });
});
