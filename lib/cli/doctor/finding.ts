/** A `problem` stands between the set-up and production. `advice` is worth following, and does not. */
export interface Finding {
  readonly topic: 'store' | 'location' | 'master-key' | 'pool' | 'addon' | 'schema' | 'rows' | 'rollout';
  readonly level: 'ok' | 'advice' | 'problem';
  readonly message: string;
}

export function finding(topic: Finding['topic'], level: Finding['level'], message: string): Finding {
  return { topic, level, message };
}

/** One thing that fails must not hide the others, so its error becomes a finding. */
export async function attempt(
  topic: Finding['topic'],
  examine: () => Promise<Finding[]>,
): Promise<Finding[]> {
  try {
    return await examine();
  } catch (error) {
    const { message, code } = Object(error) as NodeJS.ErrnoException;
    return [finding(topic, 'problem', message || code || 'It could not be examined.')];
  }
}

export function hasProblem(findings: readonly Finding[]): boolean {
  return findings.some(({ level }) => level === 'problem');
}
