import { existsSync } from 'node:fs';
import { mkdir, writeFile } from 'node:fs/promises';
import { basename, dirname, extname, join } from 'node:path';
import type { DataSource } from 'typeorm';
import { invalidOption } from '../../core/spi';
import { type Language, type MigrationPlan, migrationSource, planMigration } from '../../typeorm/integration';
import { isEsModule } from '../project';
import type { Terminal } from '../terminal';
import type { Workspace } from '../workspace';

const DEFAULT_NAME = 'ProtectPersonalData';

export interface MigrationFlags {
  js?: boolean;
  dryRun?: boolean;
  dataSource?: number;
}

export async function migration(
  workspace: Workspace,
  terminal: Terminal,
  path: string | undefined,
  flags: MigrationFlags,
): Promise<boolean> {
  const { dataSource, plan } = await chosenPlan(workspace, flags);
  const { tables, missing } = plan;
  const warnings = [
    ...plan.warnings,
    ...missing.map(
      (table) => `The table ${table} does not exist yet. TypeORM's migration:generate creates it.`,
    ),
  ];
  for (const warning of warnings) terminal.note(`Warning: ${warning}`);
  if (tables.length === 0) {
    terminal.result({ file: null, tables, warnings }, 'The encrypted columns need no migration.');
    return true;
  }
  const { file, className, language } = destinationOf(path ?? `${folderOf(dataSource)}/`, flags);
  const source = migrationSource(plan, className, language);
  if (flags.dryRun) {
    terminal.result({ file: null, tables, warnings, source }, source.trimEnd());
    return true;
  }
  if (existsSync(file)) throw invalidOption(`${file} exists already. Name another file.`);
  await mkdir(dirname(file), { recursive: true });
  await writeFile(file, source, { flag: 'wx' });
  terminal.result(
    { file, tables, warnings },
    `Wrote ${file}, for ${tables.join(', ')}. Read it, and run it with TypeORM.`,
  );
  return true;
}

/** Each data source has migrations of its own, so one run is for one of them. */
async function chosenPlan(
  workspace: Workspace,
  { dataSource: wanted }: MigrationFlags,
): Promise<{ dataSource: DataSource; plan: MigrationPlan }> {
  workspace.requireSomeDataSource();
  const candidates = [];
  for (const [at, dataSource] of (await workspace.connect()).entries()) {
    if (wanted !== undefined && wanted !== at + 1) continue;
    const plan = await planMigration(dataSource, workspace.encrypter);
    if (plan.present.length > 0) candidates.push({ dataSource, plan, position: at + 1 });
  }
  if (candidates.length === 0) {
    throw invalidOption(
      'No table of an entity with personal data was found. Check the database, the decorators and --data-source. ' +
        "A new table needs only TypeORM's migration:generate.",
    );
  }
  const pending = candidates.filter(({ plan }) => plan.tables.length > 0);
  if (pending.length <= 1) return pending.at(0) ?? candidates[0];
  const choices = pending.map(({ position, plan }) => `${position} for ${plan.tables.join(', ')}`);
  throw invalidOption(`Several data sources need a migration. Pass --data-source ${choices.join(', or ')}.`);
}

/** Where the data source looks for migrations, or where their sources are if it looks at compiled ones. */
function folderOf({ options }: DataSource): string {
  const pattern = Object.values(options.migrations ?? []).find((entry) => typeof entry === 'string');
  if (pattern === undefined) return existsSync('src') ? 'src/migrations' : 'migrations';
  const folder = dirname(pattern.replace(/[*{].*/, '*'));
  return existsSync('src')
    ? folder.replace(/(^|[\\/])dist([\\/]src)?(?=$|[\\/])(?!.*[\\/]dist\b)/, '$1src')
    : folder;
}

/** As in TypeORM's commands, the path ends in the migration's name. It may also be a folder, or a file with its extension. */
function destinationOf(
  path: string,
  { js }: MigrationFlags,
): { file: string; className: string; language: Language } {
  const timestamp = Date.now();
  const isFile = /\.[cm]?[jt]s$/.test(path);
  const isFolder = !isFile && (/[\\/]$/.test(path) || existsSync(path));
  const name = isFolder ? DEFAULT_NAME : basename(path, isFile ? extname(path) : '');
  const extension = js || !existsSync('tsconfig.json') ? 'js' : 'ts';
  const file = isFile ? path : join(isFolder ? path : dirname(path), `${timestamp}-${name}.${extension}`);
  const words = name.match(/[a-z][a-z\d]*/gi) ?? [DEFAULT_NAME];
  return {
    file,
    className: words.map((word) => word[0].toUpperCase() + word.slice(1)).join('') + timestamp,
    language: file.endsWith('ts') ? 'typescript' : isEsModule(file) ? 'module' : 'commonjs',
  };
}
