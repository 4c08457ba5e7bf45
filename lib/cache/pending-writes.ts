/** Keeps the calls on one cache key in order, though a write may have to wait for its subject's key. */
export class PendingWrites {
  private readonly lastByKey = new Map<string, Promise<unknown>>();

  /** Runs the write once the earlier ones to these keys have ended. */
  add<T>(keys: readonly string[], write: () => Promise<T>): Promise<T> {
    const writing = this.settled(keys).then(write);
    const ended = Promise.allSettled([writing]).then(() => {
      for (const key of keys) if (this.lastByKey.get(key) === ended) this.lastByKey.delete(key);
    });
    for (const key of keys) this.lastByKey.set(key, ended);
    return writing;
  }

  async settled(keys: readonly string[]): Promise<void> {
    await Promise.all(keys.flatMap((key) => this.lastByKey.get(key) ?? []));
  }

  get keys(): string[] {
    return [...this.lastByKey.keys()];
  }
}
