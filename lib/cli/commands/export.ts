import { SubjectExporter } from '../../core';
import { type KeyChoiceFlags, keyOptionsOf } from '../key-choice';
import type { Terminal } from '../terminal';
import type { Workspace } from '../workspace';

export interface ExportFlags extends KeyChoiceFlags {
  out?: string;
}

export async function exportSubject(
  workspace: Workspace,
  terminal: Terminal,
  id: string,
  flags: ExportFlags,
): Promise<boolean> {
  await workspace.requireKeys();
  await workspace.openDataSources();
  const options = { ...keyOptionsOf(flags), sources: workspace.config.sources };
  await terminal.stream(
    await new SubjectExporter(workspace.encrypter).exportSubjectAsJson(id, options),
    flags.out,
  );
  return true;
}
