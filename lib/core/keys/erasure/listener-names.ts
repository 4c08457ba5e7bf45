import { invalidOption } from '../../options';
import type { ListenerName } from '../state/header-fields';
import type { StoreHeader } from '../state/store-header';
import type { ProgressRows } from './progress-rows';

/** Every instance reads the header often, so it stays small. */
const MOST_NAMES = 100;

export function checkListenerName(name: unknown): string {
  if (typeof name === 'string' && /^[ -~]{1,100}$/.test(name)) return name;
  throw invalidOption(`A listener's name must have 1 to 100 printable ASCII characters.`);
}

/** The names of the listeners of all instances, and how far each has heard the ledger. */
export class ListenerNames {
  constructor(
    private readonly header: StoreHeader,
    private readonly progress: ProgressRows,
  ) {}

  get all(): readonly ListenerName[] {
    return this.header.fields.listeners ?? [];
  }

  /** Gives the ledger record after which the name hears, which is `since` unless the name is known already. */
  async add(name: string, since: number): Promise<number> {
    if (!this.find(name)) {
      await this.header.update(({ listeners = [] }) => {
        if (listeners.some((known) => known.name === name)) return undefined;
        if (listeners.length < MOST_NAMES) return { listeners: [...listeners, { name, since }] };
        throw invalidOption(
          `A key store takes ${MOST_NAMES} names of listeners. Retire those that are gone.`,
        );
      });
    }
    return this.find(name)?.since ?? since;
  }

  /** Says whether the name was known. */
  async remove(name: string): Promise<boolean> {
    let wasKnown = false;
    await this.header.update(({ listeners = [] }) => {
      const others = listeners.filter((known) => known.name !== name);
      if (others.length === listeners.length) return undefined;
      wasKnown = true;
      return { listeners: others.length > 0 ? others : undefined };
    });
    return wasKnown;
  }

  async progressOf(name: string): Promise<number> {
    return Math.max(this.find(name)?.since ?? 0, await this.progress.read(`listener ${name}`));
  }

  advance(name: string, sequence: number): Promise<void> {
    return this.progress.advance(`listener ${name}`, sequence);
  }

  /** The last ledger record that every name has heard. */
  async leastProgress(): Promise<number> {
    return Math.min(...(await Promise.all(this.all.map(({ name }) => this.progressOf(name)))));
  }

  private find(name: string): ListenerName | undefined {
    return this.all.find((known) => known.name === name);
  }
}
