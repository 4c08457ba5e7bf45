import type { MigrationPlan } from './plan';
import { indented, type Line } from './steps';

export type Language = 'typescript' | 'commonjs' | 'module';

/** The file of a TypeORM migration. It does not import this library, so it runs the same after any upgrade. */
export function migrationSource({ up, down }: MigrationPlan, className: string, language: Language): string {
  const isTyped = language === 'typescript';
  const method = (name: string, lines: readonly Line[]): Line[] => [
    `async ${name}(${isTyped ? 'queryRunner: QueryRunner): Promise<void>' : 'queryRunner)'} {`,
    ...indented(lines),
    '}',
  ];
  const opening = {
    typescript: [
      "import type { MigrationInterface, QueryRunner } from 'typeorm';",
      '',
      `export class ${className} implements MigrationInterface {`,
    ],
    module: [`export class ${className} {`],
    commonjs: [`exports.${className} = class ${className} {`],
  }[language];
  const members = [[`name = '${className}';`], method('up', up), method('down', down)];
  const body = members.map((lines) => indented(lines).join('\n')).join('\n\n');
  return [...opening, body, language === 'commonjs' ? '};' : '}', ''].join('\n');
}
