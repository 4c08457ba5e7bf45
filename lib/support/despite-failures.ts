/** Runs every task in turn, so that one that keeps failing holds up no other, and then throws the first failure. */
export async function runDespiteFailures(tasks: Iterable<() => Promise<unknown>>): Promise<void> {
  const failures: unknown[] = [];
  for (const task of tasks) await task().catch((error: unknown) => failures.push(error));
  if (failures.length > 0) throw failures[0];
}
