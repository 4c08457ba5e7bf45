import { SubjectExporter } from '../../core';
import { invalidOption } from '../../core/spi';
import { keyOptionsOf } from '../key-choice';
import type { Terminal } from '../terminal';
import { idsWhere, type WhereFlags } from '../where';
import type { Workspace } from '../workspace';

export interface ExportFlags extends WhereFlags {
  wholeRows?: boolean;
  out?: string;
}

export async function exportSubject(
  workspace: Workspace,
  terminal: Terminal,
  given: string | undefined,
  flags: ExportFlags,
): Promise<boolean> {
  if ((given === undefined) === (flags.where === undefined))
    throw invalidOption('Give either an id or --where PROPERTY=VALUE.');
  await workspace.requireKeys();
  const id = given ?? (await idsWhere(workspace, flags))[0];
  await workspace.openDataSources();
  if (workspace.config.module && !workspace.config.sources)
    terminal.note(
      'Only the tables are read. If the application calls addSource, list those sources in the configuration.',
    );
  const options = { ...keyOptionsOf(flags), sources: workspace.config.sources, wholeRows: flags.wholeRows };
  await terminal.stream(
    await new SubjectExporter(workspace.encrypter).exportSubjectAsJson(id, options),
    flags.out,
  );
  return true;
}
