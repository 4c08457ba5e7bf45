// `Job.create(queue, …)` and the jobs of `Job.fromId(queue, …)` go past the queue's methods, straight to its backend.

import { ConfigurationException, ErrorCode } from '../core';
import { hasMethods, replaceMethod } from '../support/replace-method';
import { isObject } from '../support/values';
import type { Jobs } from './jobs';

/** It rides in a job's options as far as the backend. Being a symbol, it is never stored. */
const ENCRYPTED = Symbol('encrypted');

interface JobJson {
  opts?: object;
}

export function approved(options: object | undefined): object {
  return { ...options, [ENCRYPTED]: true };
}

export function guardBackendOf(queue: object, jobs: Jobs): void {
  const backend: unknown = Reflect.get(queue, 'backend');
  if (!isObject(backend) || !hasMethods(backend, 'addJob', 'addJobs', 'updateData', 'updateProgress')) {
    throw new ConfigurationException(
      ErrorCode.UnsupportedFramework,
      'This queue does not store its jobs as expected. Use BullMQ 6.',
    );
  }
  replaceMethod(backend, 'addJob', async (add, job: JobJson, ...rest: unknown[]) => {
    requireApproved(job);
    return add(job, ...rest);
  });
  replaceMethod(backend, 'addJobs', async (add, entries: { job: JobJson }[], ...rest: unknown[]) => {
    for (const { job } of entries) requireApproved(job);
    return add(entries, ...rest);
  });
  for (const method of ['updateData', 'updateProgress']) {
    replaceMethod(backend, method, async (update, job: unknown, value: unknown) =>
      update(job, await jobs.parcels.pack(value)),
    );
  }
}

function requireApproved({ opts = {} }: JobJson): void {
  // The mark is taken off, since a job's options may be used again for another.
  if (ENCRYPTED in opts && Reflect.deleteProperty(opts, ENCRYPTED)) return;
  throw new ConfigurationException(
    ErrorCode.UnprotectedWayOut,
    'Job.create and Job.createBulk would store their data clear in a protected queue. Use its add or addBulk.',
  );
}
