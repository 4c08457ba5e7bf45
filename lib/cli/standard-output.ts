const write = process.stdout.write.bind(process.stdout);

let failure: NodeJS.ErrnoException | undefined;
process.stdout.on('error', (error: NodeJS.ErrnoException) => (failure ??= error));

/** From here on, whatever the user's code or a library prints goes to standard error. */
export function reserveStandardOutput(): void {
  process.stdout.write = process.stderr.write.bind(process.stderr);
}

/** Resolves to false if it could not be written. */
export function writeResult(text: string | Buffer): Promise<boolean> {
  return new Promise((resolve) =>
    write(text, (error) => {
      failure ??= error ?? undefined;
      resolve(!error);
    }),
  );
}

/** Rejects if a result was lost, as on a full disk. A reader such as "head" may close the pipe early. */
export async function resultsFlushed(): Promise<void> {
  await writeResult('');
  if (failure && failure.code !== 'EPIPE') throw failure;
}
