/** Lets reads run together and each write alone. SoftHSM fails a write that races another thread's search. */
export class WriteLock {
  private readonly running = new Set<Promise<unknown>>();
  private lastWrite: Promise<unknown> = Promise.resolve();

  run<T>(isWrite: boolean, work: () => Promise<T>): Promise<T> {
    const result = (isWrite ? Promise.all(this.running) : this.lastWrite).then(work);
    const ended: Promise<unknown> = Promise.allSettled([result]).then(() => this.running.delete(ended));
    if (isWrite) {
      this.running.clear();
      this.lastWrite = ended;
    }
    this.running.add(ended);
    return result;
  }
}
