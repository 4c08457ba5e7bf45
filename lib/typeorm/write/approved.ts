import type { QueryRunner } from 'typeorm';
import type { Builder, Row } from '../seam/internals';

const approved = new WeakSet<Builder>();

/** A clone that sends these encrypted values. Listeners and transactions are the caller's business. */
export function approvedClone<T extends Builder>(builder: T, runner: QueryRunner, values: Row | Row[]): T {
  const clone = builder.clone().setQueryRunner(runner).callListeners(false).useTransaction(false);
  clone.expressionMap.valuesSet = values;
  approved.add(clone);
  return clone;
}

export function isApproved(builder: Builder): boolean {
  return approved.has(builder);
}
