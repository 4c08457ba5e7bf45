import type { IndexedTable } from '../state/header-fields';
import type { StoreHeader } from '../state/store-header';
import { ROW_WORK } from './index-sweeper';

const DAY_MS = 24 * 60 * 60 * 1000;
/** A table that no instance has had open for this long is taken to be gone. */
const FORGOTTEN_AFTER_MS = 7 * DAY_MS;
/** Every instance reads the header often, so it stays small. */
const MOST_TABLES_IN_HEADER = 64;

/** Knows which tables have blind indexes, here and in other processes, so that a receipt can say if all were cleared. */
export class IndexRegistry {
  /** When each table was last open in this process, by name. */
  private readonly seenHere = new Map<string, number>();

  constructor(private readonly header: StoreHeader) {}

  get isEmpty(): boolean {
    return this.areAllAmong([]);
  }

  /** The ids of the tables with tokens that any instance has had open lately. */
  get idsWithTokens(): string[] {
    return this.header.fields.indexedTables
      .filter(isRecent)
      .map(({ id }) => id)
      .filter((id) => !id.startsWith(ROW_WORK));
  }

  note(tables: readonly string[]): void {
    for (const name of tables) this.seenHere.set(name, Date.now());
  }

  areAllAmong(tables: readonly string[]): boolean {
    for (const [name, seenAt] of this.seenHere) if (!isRecent({ seenAt })) this.seenHere.delete(name);
    const names = new Set(tables);
    if (![...this.seenHere.keys()].every((name) => names.has(name))) return false;
    const published = this.header.fields.indexedTables.filter(isRecent);
    const ids = new Set(published.length > 0 ? tables.map((name) => this.idOf(name)) : []);
    return published.every(({ id }) => ids.has(id));
  }

  /** Tells the other processes of these tables. It writes about once a day. */
  async publish(tables: readonly string[]): Promise<void> {
    this.note(tables);
    const ids = tables.map((name) => this.idOf(name));
    const renewed = (known: readonly IndexedTable[]): IndexedTable[] | undefined => {
      const now = Date.now();
      const next = new Map(known.filter(isRecent).map((table) => [table.id, table]));
      let hasChanged = false;
      for (const id of ids) {
        const table = next.get(id);
        if (table ? now - table.seenAt < DAY_MS : next.size >= MOST_TABLES_IN_HEADER) continue;
        next.set(id, { id, seenAt: now });
        hasChanged = true;
      }
      return hasChanged ? [...next.values()] : undefined;
    };
    if (!renewed(this.header.fields.indexedTables)) return;
    await this.header.update((fields) => {
      const indexedTables = renewed(fields.indexedTables);
      return indexedTables && { indexedTables };
    });
  }

  idOf(name: string): string {
    const digest = (this.header.deriveKey(`indexed table:${name}`) as Buffer).toString('base64url', 0, 9);
    return name.startsWith(ROW_WORK) ? ROW_WORK + digest : digest;
  }
}

function isRecent({ seenAt }: Pick<IndexedTable, 'seenAt'>): boolean {
  return Date.now() - seenAt < FORGOTTEN_AFTER_MS;
}
