import type { DataSource } from 'typeorm';
import { attempt, type Finding, finding, hasProblem } from '../doctor/finding';
import { examineAddon, examineLocation, examineMasterKey, examinePool, examineStore } from '../doctor/keys';
import { examineOptions, examineRows, examineSchema } from '../doctor/tables';
import { count, type Terminal } from '../terminal';
import type { Workspace } from '../workspace';

/** It changes nothing. */
export async function doctor(workspace: Workspace, terminal: Terminal): Promise<boolean> {
  const { engine } = workspace.encrypter;
  let dataSources: readonly DataSource[] = [];
  const connection = await attempt('schema', async () => {
    dataSources = await workspace.connect();
    if (dataSources.length === 0)
      return [finding('schema', 'advice', 'The configuration has no data source, so no table was examined.')];
    await workspace.guard.requirePersonalColumns();
    return [];
  });
  const store = await attempt('store', () => examineStore(workspace));
  const findings: Finding[] = [
    ...store,
    examineMasterKey(engine),
    ...(await examineLocation(engine, dataSources)),
    ...(await examinePool(engine, dataSources)),
    examineAddon(engine),
    ...connection,
  ];
  for (const dataSource of hasProblem(connection) ? [] : dataSources) {
    const schema = await attempt('schema', () => examineSchema(workspace, dataSource));
    const rows = await attempt('rows', () =>
      examineRows(workspace, terminal, dataSource, [...store, ...schema]),
    );
    terminal.signal.throwIfAborted();
    findings.push(...examineOptions(dataSource), ...schema, ...rows);
  }
  const problems = findings.filter(({ level }) => level === 'problem').length;
  const verdict =
    problems === 0
      ? 'Nothing stands between this set-up and production.'
      : `${count(problems, 'problem')} to solve.`;
  const lines = findings.map(({ level, message }) => `${level.padEnd(8)} ${message}`);
  terminal.result({ ok: problems === 0, findings }, [...lines, '', verdict].join('\n'));
  return problems === 0;
}
