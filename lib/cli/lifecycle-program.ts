import { type Command, Option } from 'commander';
import { invalidOption } from '../core/spi';
import * as standing from './commands/standing';
import { sweep } from './commands/sweep';
import { parseDelay, parseMoment } from './moments';
import type { Choose } from './program';
import { withSubjectChoice } from './subjects';

const REASON = 'kept in the ledger for ever, so name a ticket and not a person';

interface Flags extends standing.StandingFlags {
  at?: Date;
  in?: Date;
  until?: Date;
}

/** Adds the commands for grace periods, holds and restrictions. */
export function addLifecycleCommands(program: Command, choose: Choose): void {
  const add = (name: string, description: string, changeOf: (flags: Flags) => standing.Change): Command =>
    withSubjectChoice(program.command(name))
      .description(description)
      .action((ids: string[], flags: Flags) =>
        choose((...context) => standing.changeStanding(...context, ids, flags, changeOf(flags))),
      );

  add(
    'status',
    'show whether subjects are active, restricted, held, due for erasure or erased',
    () => standing.status,
  );
  add('schedule', 'have a sweep erase subjects from a date on', (flags) =>
    standing.schedule(dueDateOf(flags)),
  )
    .option('--at <date>', 'as 2030-01-31 or 2030-01-31T18:00Z', parseMoment)
    .addOption(new Option('--in <delay>', 'as 30d or 12h').argParser(parseDelay).conflicts('at'))
    .option('--reason <text>', REASON);
  add('cancel', 'take a scheduled erasure back', () => standing.cancel).option('--reason <text>', REASON);
  add('hold', 'stop every erasure and expiry of subjects', ({ reason = '', until }) =>
    standing.hold(reason, inFuture(until)),
  )
    .requiredOption('--reason <text>', `names the hold, and is ${REASON}`)
    .option('--until <date>', 'when the hold ends by itself, as 2030-01-31', parseMoment);
  add('release', 'end a hold', ({ reason = '' }) => standing.release(reason)).requiredOption(
    '--reason <text>',
    'the reason that the hold was given',
  );
  add('restrict', "keep subjects' data but stop its use", () => standing.restrict).option(
    '--reason <text>',
    REASON,
  );
  add('unrestrict', 'lift a restriction', () => standing.unrestrict).option('--reason <text>', REASON);

  program
    .command('sweep')
    .description('carry out the erasures that are due, end retention periods, and finish follow-up work')
    .action(() => choose(sweep));
}

function dueDateOf(flags: Flags): Date {
  const date = flags.at ?? flags.in;
  if (!date) throw invalidOption('Say when, with --at DATE or --in DELAY.');
  return date;
}

/** A hold that is over as it begins would look like protection and give none. */
function inFuture(until: Date | undefined): Date | undefined {
  if (until && until.getTime() <= Date.now())
    throw invalidOption('--until is in the past, so nothing was held.');
  return until;
}
