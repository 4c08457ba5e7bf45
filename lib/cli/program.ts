import { Command, InvalidArgumentError, Option } from 'commander';
import { buildNative } from './commands/build-native';
import { doctor } from './commands/doctor';
import { erase, type EraseFlags } from './commands/erase';
import { type ExportFlags, exportSubject } from './commands/export';
import { importAxon, type ImportFlags } from './commands/import-axon';
import { init, type InitFlags } from './commands/init';
import { inventory, type InventoryFlags } from './commands/inventory';
import { exportLedger, replayLedger, verifyLedger } from './commands/ledger';
import { migration, type MigrationFlags } from './commands/migration';
import { rewrap } from './commands/rewrap';
import { rotateIndexes, type RotationFlags } from './commands/rotate-index-secret';
import { type BackfillFlags, backfillTables, type CheckFlags, checkTables } from './commands/tables';
import { collect } from './key-choice';
import { addLifecycleCommands } from './lifecycle-program';
import { withSubjectChoice } from './subjects';
import type { Terminal } from './terminal';
import { withWhere } from './where';
import type { Workspace } from './workspace';

/** Resolves to false if it found a problem or was declined. */
export type Task = (terminal: Terminal, open: () => Promise<Workspace>) => Promise<boolean>;

export type Choose = (work: (workspace: Workspace, terminal: Terminal) => Promise<boolean>) => void;

export interface GlobalFlags {
  config?: string;
  json?: boolean;
}

/** The command line. Parsing it calls `setTask` with the task that it names. */
export function programOf(setTask: (task: Task) => void): Command {
  const choose: Choose = (work) => setTask(async (terminal, open) => work(await open(), terminal));
  const program = new Command('nestjs-gdpr')
    .description('Erase people, answer access requests, and look after encrypted tables and their keys.')
    .option('-c, --config <file>', 'the configuration file (default: gdpr.config.ts or .js)')
    .option('--json', 'print the result as JSON')
    .configureHelp({ showGlobalOptions: true })
    .addHelpText(
      'after',
      '\nExit codes: 0 done, 1 a problem was found or you declined, 2 failed, 130 interrupted.',
    )
    .exitOverride();

  program
    .command('init')
    .description('write the configuration file')
    .option('--module <file>', "the root module's file (default: src/app.module.ts)")
    .action((flags: InitFlags) =>
      setTask((terminal) => init(terminal, { ...program.opts<GlobalFlags>(), ...flags })),
    );

  program
    .command('doctor')
    .description('say what stands between this set-up and production, and the next step of a rollout')
    .action(() => choose(doctor));

  withSubjectChoice(program.command('erase'))
    .description("show which of the subjects' keys would be destroyed, ask, and destroy them")
    .option('--reason <text>', 'kept in the ledger for ever, so name a ticket and not a person')
    .option('--dry-run', 'only show what would be done')
    .option('-y, --yes', 'do not ask')
    .action((ids: string[], flags: EraseFlags) => choose((...context) => erase(...context, ids, flags)));

  addLifecycleCommands(program, choose);

  withWhere(program.command('export'))
    .description("print a subject's decrypted personal data as JSON")
    .argument('[id]', 'a subject id')
    .option('--whole-rows', "add the undecorated columns of the subject's own rows")
    .option('-o, --out <file>', 'write to a file')
    .action((id: string | undefined, flags: ExportFlags) =>
      choose((...context) => exportSubject(...context, id, flags)),
    );

  program
    .command('migration')
    .description('write a TypeORM migration that prepares the encrypted columns and keeps their data')
    .argument('[path]', 'a folder, or a path that ends in a name (default: beside the other migrations)')
    .option('--js', 'write JavaScript')
    .option('--dry-run', 'print the migration, and write no file')
    .option('--data-source <position>', 'which data source, counted from 1', wholeNumber)
    .action((path: string | undefined, flags: MigrationFlags) =>
      choose((...context) => migration(...context, path, flags)),
    );

  withColumnChoice(program.command('backfill'))
    .description('encrypt plaintext, move to the present format and key, and repair blind indexes')
    .option('--dry-run', 'say what would change, and write nothing')
    .option('--rate <rows>', 'the most rows to work on in a second', wholeNumber)
    .option('--checkpoint <file>', 'keep the position here, and resume from it')
    .option('--to-plaintext', 'decrypt the tables, to leave this library')
    .option('-y, --yes', 'do not ask before decrypting')
    .action((flags: BackfillFlags) =>
      choose(async (workspace, terminal) => {
        await workspace.guard.requireOwnStore();
        return backfillTables(workspace, terminal, flags);
      }),
    );

  withColumnChoice(program.command('check'))
    .description('find plaintext and unreadable values in protected columns')
    .option('--show-ids', "print each such row's primary key, which may be personal")
    .action((flags: CheckFlags) => choose((...context) => checkTables(...context, flags)));

  program
    .command('inventory')
    .description('list the personal fields and their keys as Markdown, and flag columns that look personal')
    .option('--ways-out', 'also start the module, and list its clients, queues, caches and publishers')
    .action((flags: InventoryFlags) => choose((...context) => inventory(...context, flags)));

  addLedgerCommands(
    program.command('ledger').description('verify, export or replay the ledger of erasures'),
    choose,
  );

  program
    .command('rewrap')
    .description('wrap every stored key with the first master key')
    .action(() => choose(rewrap));

  program
    .command('rotate-index-secret')
    .description('give blind indexes and search tokens a new secret')
    .option('--finish', 'destroy the old secret once no table needs it')
    .option('--force', 'finish although tables of other applications were not moved')
    .option(
      '--settle-ms <ms>',
      'the longest that a statement takes to reach the database (default: 10000)',
      wholeNumber,
    )
    .option('--batch-size <rows>', 'rows at a time (default: 500)', wholeNumber)
    .action((flags: RotationFlags) => choose((...context) => rotateIndexes(...context, flags)));

  program
    .command('import-axon')
    .description("copy the keys of a store in the Axon layout into the configuration's store")
    .requiredOption('--from <file>', "a configuration file whose engine has layout: 'axon'")
    .addOption(
      new Option('--plus <meaning>', 'what a + in a Vault path stands for').choices(['plus', 'space']),
    )
    .option('--dry-run', 'only count what would be imported')
    .action((flags: ImportFlags) => choose((...context) => importAxon(...context, flags)));

  program
    .command('build-native')
    .description('compile the optional addon that makes encryption faster')
    .action(() => setTask(buildNative));
  return program;
}

function addLedgerCommands(ledger: Command, choose: Choose): void {
  ledger
    .command('verify')
    .description('check the hash chain')
    .option(
      '--head <sequence:hash>',
      'a receipt kept elsewhere, which shows a cut-off end (repeatable)',
      collect,
    )
    .action((flags: { head?: string[] }) => choose((...context) => verifyLedger(...context, flags)));
  ledger
    .command('export')
    .description('print the records, one line of JSON each')
    .option('--after <sequence>', 'only the records after this one', wholeNumber)
    .option('-o, --out <file>', 'write to a file')
    .action((flags: { after?: number; out?: string }) =>
      choose((...context) => exportLedger(...context, flags)),
    );
  ledger
    .command('replay')
    .description('erase again what a restored backup has brought back')
    .argument('<file>', 'the output of "ledger export"')
    .action((file: string) => choose((...context) => replayLedger(...context, file)));
}

function withColumnChoice(command: Command): Command {
  return withTableChoice(command)
    .option('--column <Entity.property>', 'only this column (repeatable)', collect)
    .option('--indexes-only', 'look after the indexes alone, and leave clear values clear');
}

function withTableChoice(command: Command): Command {
  return command
    .option('--entity <name>', 'only this entity (repeatable)', collect)
    .option('--batch-size <rows>', 'rows at a time (default: 500)', wholeNumber);
}

function wholeNumber(text: string): number {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError('It must be a whole number.');
  return Number(text);
}
