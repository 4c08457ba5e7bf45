/** Lets work run side by side, and hands its results over in the order in which it was added. */
export class OrderedQueue {
  /** The weight of all that has not been handed over yet. */
  waiting = 0;
  private last: Promise<unknown> = Promise.resolve();

  /** What comes next waits for `handOver` to be called, and not for the promise that it may return. */
  add<Ready, Result>(
    work: Promise<Ready>,
    handOver: (ready: Ready) => Result | Promise<Result>,
    weight = 1,
  ): Promise<Result> {
    this.waiting += weight;
    const handedOver = Promise.allSettled([work, this.last]).then(([outcome]) => {
      this.waiting -= weight;
      if (outcome.status === 'rejected') throw outcome.reason;
      return { result: handOver(outcome.value) };
    });
    this.last = handedOver;
    return handedOver.then(({ result }) => result);
  }

  /** Resolves once all that has been added so far is handed over, or has failed. */
  async flushed(): Promise<void> {
    await Promise.allSettled([this.last]);
  }
}
