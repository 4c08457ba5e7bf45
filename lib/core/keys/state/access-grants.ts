import { AsyncLocalStorage } from 'node:async_hooks';

/** What may be done in spite of a restriction. Whoever may write may also read. */
export type AccessLevel = 'read' | 'write';

interface Grant {
  readonly owner: AccessGrants;
  readonly level: AccessLevel;
  readonly outer?: Grant;
  /** A timer or a pooled connection that the work started keeps its context for longer than the work lasts. */
  hasEnded: boolean;
}

/** One for all engines, since each storage that has been used slows every promise of the process. */
const grants = new AsyncLocalStorage<Grant>();

/** Says whether the code that is running may use restricted and retained values of one engine. */
export class AccessGrants {
  private running = 0;

  get level(): AccessLevel | undefined {
    if (this.running === 0) return undefined;
    let level: AccessLevel | undefined;
    for (let grant = grants.getStore(); grant && level !== 'write'; grant = grant.outer)
      if (grant.owner === this && !grant.hasEnded) level = grant.level;
    return level;
  }

  get isOpen(): boolean {
    return this.level !== undefined;
  }

  /** It logs nothing. */
  async during<T>(work: () => T | Promise<T>, level: AccessLevel = 'read'): Promise<T> {
    const grant: Grant = { owner: this, level, outer: grants.getStore(), hasEnded: false };
    this.running++;
    try {
      return await grants.run(grant, async () => work());
    } finally {
      grant.hasEnded = true;
      this.running--;
    }
  }
}
