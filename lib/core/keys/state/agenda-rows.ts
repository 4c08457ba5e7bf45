import { randomBytes } from 'node:crypto';
import { ErrorCode, KeyStoreUnavailableException } from '../../exceptions';
import { PROGRESS_ADDRESS_START } from '../store/key-record';
import type { StoredKey } from '../store/key-store';
import { type StoreClient, untilSettled } from '../store/store-client';
import { writeWorkRow } from '../store/work-row';
import type { StoreHeader } from './store-header';

const ENTRIES_OF_A_PAGE = 250;

/** A reason to look at some records once a time has come. The records say whether anything is to be done then. */
export interface AgendaEntry {
  readonly kind: 'erasure' | 'expiry';
  readonly at: number;
  /** The ledger record that it comes from. */
  readonly sequence: number;
  readonly addresses: readonly string[];
}

export interface AgendaIndex {
  /** Every ledger record up to this one has its entries in the pages. */
  readonly filedThrough: number;
  /** How many pages each day has, by the days since 1970. */
  readonly days: Readonly<Record<number, number>>;
  readonly isReplaying?: true;
}

export interface StoredIndex extends AgendaIndex {
  readonly row?: StoredKey;
}

export interface PagePlace {
  readonly day: number;
  readonly number: number;
}

/** The agenda's index and pages as rows of the key store. Each changes by compare-and-set. */
export class AgendaRows {
  constructor(
    private readonly client: StoreClient,
    private readonly header: StoreHeader,
  ) {}

  /** An index that is damaged starts over, since the ledger has all that it said. */
  async readIndex(): Promise<StoredIndex | undefined> {
    const row = await this.client.readRow(this.addressOf('index'));
    if (!row) return undefined;
    const { filedThrough, days, isReplaying } = fieldsIn<AgendaIndex>(row);
    const isWhole = filedThrough !== undefined && Number.isSafeInteger(filedThrough) && days;
    return isWhole ? { filedThrough, days, isReplaying, row } : { filedThrough: 0, days: {}, row };
  }

  /** False if the index has changed since it was read. */
  writeIndex({ row, ...index }: StoredIndex): Promise<boolean> {
    // Some stores take a row that equals the stored one for their own repeated write.
    const nonce = randomBytes(6).toString('base64url');
    return writeWorkRow(this.client, this.addressOf('index'), row, { ...index, nonce });
  }

  /** For a page that the index names. If it is lost or damaged, this has it filed again, and throws. */
  async readPage(place: PagePlace): Promise<readonly AgendaEntry[]> {
    const address = this.pageAddress(place);
    const row = await this.client.readRow(address);
    return entriesIn(row) ?? this.startOver(address, row);
  }

  /** Like `readPage`, but takes such a page for empty. */
  async peekPage(place: PagePlace): Promise<readonly AgendaEntry[]> {
    return entriesIn(await this.client.readRow(this.pageAddress(place))) ?? [];
  }

  /** Fills the pages of a day from `first` on, and gives how many the day then has. */
  async append(day: number, first: number, entries: readonly AgendaEntry[]): Promise<number> {
    let [left, number] = [entries, first];
    for (; left.length > 0; number++) {
      const given = left;
      await this.changePage({ day, number }, (present) => {
        const added = except(given, present);
        const room = Math.max(0, ENTRIES_OF_A_PAGE - present.length);
        left = added.slice(room);
        return [...present, ...added.slice(0, room)];
      });
    }
    return number;
  }

  remove(place: PagePlace, entries: readonly AgendaEntry[]): Promise<void> {
    return this.changePage(place, (present) => except(present, entries));
  }

  private async changePage(
    place: PagePlace,
    change: (present: readonly AgendaEntry[]) => readonly AgendaEntry[],
  ): Promise<void> {
    const address = this.pageAddress(place);
    await untilSettled('note the work that is due', async () => {
      const row = await this.client.readRow(address);
      const present = row ? (entriesIn(row) ?? (await this.startOver(address, row))) : [];
      const entries = change(present);
      const isDone = entries.length === present.length;
      return isDone || (await writeWorkRow(this.client, address, row, { entries })) || undefined;
    });
  }

  /** The index goes back before the page is emptied, so that a crash between the two loses nothing. */
  private async startOver(address: string, row: StoredKey | undefined): Promise<never> {
    await untilSettled('note the work that is due', async () => {
      const index = await this.readIndex();
      return (await this.writeIndex({ days: {}, ...index, filedThrough: 0 })) || undefined;
    });
    await writeWorkRow(this.client, address, row, { entries: [] });
    throw new KeyStoreUnavailableException(
      ErrorCode.KeyStoreDamaged,
      `A list of work that is due (row ${address}) was damaged. Sweep again, which rebuilds it from the ledger.`,
    );
  }

  private pageAddress({ day, number }: PagePlace): string {
    return this.addressOf(`${day}:${number}`);
  }

  private addressOf(name: string): string {
    return (
      PROGRESS_ADDRESS_START + (this.header.deriveKey(`agenda:${name}`) as Buffer).toString('hex', 0, 14)
    );
  }
}

function except(entries: readonly AgendaEntry[], others: readonly AgendaEntry[]): AgendaEntry[] {
  const nameOf = ({ sequence, at, addresses }: AgendaEntry): string => `${sequence} ${at} ${addresses[0]}`;
  const names = new Set(others.map(nameOf));
  return entries.filter((entry) => !names.has(nameOf(entry)));
}

function entriesIn(row: StoredKey | undefined): readonly AgendaEntry[] | undefined {
  const entries = row && fieldsIn<{ entries: AgendaEntry[] }>(row).entries;
  return Array.isArray(entries) ? entries : undefined;
}

function fieldsIn<Fields>({ body }: StoredKey): Partial<Fields> {
  try {
    return Object(JSON.parse(body)) as Partial<Fields>;
  } catch {
    return {};
  }
}
