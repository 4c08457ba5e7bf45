import { randomBytes } from 'node:crypto';

/** Says which write stored a record's newest generation, so that an instance can tell which keys are the latest. */
export interface Stamp {
  /** Random. The times of one writer can be compared exactly, and those of two only as well as their clocks agree. */
  readonly writer: string;
  /** When the write began, in milliseconds. It differs for each write of a writer. */
  readonly at: number;
  /** Every write of this writer that began before this time was over when this one began. */
  readonly settledBefore: number;
}

export function parseStamp(text: string): Stamp {
  const [writer, time, overlap] = text.split('.');
  const at = parseInt(time, 36) || 0;
  return { writer, at, settledBefore: at - (parseInt(overlap, 36) || 0) };
}

/** For a write that makes no claim about any other. */
export function loneStamp(): string {
  const at = Date.now();
  return formatStamp({ writer: newWriter(), at, settledBefore: at });
}

/** Stamps the writes with which one engine creates keys. */
export class WriteStamps {
  private writer = newWriter();
  private lastAt = 0;
  /** When each write that is under way began, oldest first. */
  private readonly underWay = new Set<number>();

  async during<T>(write: (stamp: string) => Promise<T>): Promise<T> {
    const at = (this.lastAt = Math.max(Date.now(), this.lastAt + 1));
    const [settledBefore] = this.underWay.add(at);
    try {
      return await write(formatStamp({ writer: this.writer, at, settledBefore }));
    } catch (error) {
      // A write that failed may yet land at any time, so no later one may claim that it was over.
      this.writer = newWriter();
      throw error;
    } finally {
      this.underWay.delete(at);
    }
  }
}

function formatStamp({ writer, at, settledBefore }: Stamp): string {
  return `${writer}.${at.toString(36)}.${(at - settledBefore).toString(36)}`;
}

function newWriter(): string {
  return randomBytes(6).toString('base64url');
}
