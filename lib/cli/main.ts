#!/usr/bin/env node
import { CommanderError } from 'commander';
import { GdprException } from '../core';
import { openWorkspace } from './loading/open-workspace';
import { type GlobalFlags, programOf, type Task } from './program';
import { reserveStandardOutput, resultsFlushed } from './standard-output';
import { Terminal } from './terminal';
import type { Workspace } from './workspace';

const Exit = { Done: 0, Problem: 1, Failed: 2, Interrupted: 130 } as const;

async function main(): Promise<number> {
  let task: Task | undefined;
  const program = programOf((chosen) => (task = chosen));
  try {
    program.parse();
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    return error.exitCode === 0 ? Exit.Done : Exit.Failed;
  }
  const { config, json = false } = program.opts<GlobalFlags>();
  const terminal = new Terminal(json, new AbortController());
  reserveStandardOutput();
  // The first signal lets the present batch end. A second ends the process, as it normally does.
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => terminal.interruption.abort());
  try {
    return await run(task as Task, config, terminal).finally(resultsFlushed);
  } catch (error) {
    return report(error, terminal);
  }
}

async function run(task: Task, configFile: string | undefined, terminal: Terminal): Promise<number> {
  let workspace: Workspace | undefined;
  const open = async (): Promise<Workspace> =>
    (workspace = await terminal.unlessInterrupted(openWorkspace(configFile)));
  try {
    return (await task(terminal, open)) ? Exit.Done : Exit.Problem;
  } finally {
    await workspace?.close();
  }
}

function report(error: unknown, terminal: Terminal): number {
  if (terminal.signal.aborted) {
    terminal.note('Interrupted. What was done stands, and running the command again finishes it.');
    return Exit.Interrupted;
  }
  const { message, code } = Object(error) as NodeJS.ErrnoException;
  const text = message || code || 'The command failed.';
  terminal.note(
    terminal.isJson
      ? JSON.stringify({ code: error instanceof GdprException ? code : null, message: text })
      : text,
  );
  return Exit.Failed;
}

function flushed(stream: NodeJS.WriteStream): Promise<unknown> {
  return new Promise((resolve) => stream.write('', resolve));
}

void main().then(async (code) => {
  await Promise.all([process.stdout, process.stderr].map(flushed));
  // The configuration may have opened pools that only it could close.
  process.exit(code);
});
