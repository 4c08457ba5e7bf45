import type { FieldEncrypter } from '../core';
import { invalidOption } from '../core/spi';
import { isMarkedProtected, markProtected } from '../support/protection-marks';
import { replaceMethod } from '../support/replace-method';
import { isObject } from '../support/values';
import { isBullQueue, isFlowProducer } from '../support/way-out-shapes';
import { approved, guardBackendOf } from './backend-guard';
import { protectFlows } from './flows';
import { type Job, Jobs } from './jobs';

/** BullMQ's `Queue` or `FlowProducer`. */
export interface QueueLike {
  add(...args: never[]): Promise<unknown>;
  addBulk(jobs: never): Promise<unknown>;
}

interface NewJob {
  data?: unknown;
  opts?: object;
}

/** Makes a queue or a flow producer encrypt what it stores, and decrypt the jobs that it reads. It returns the same object. */
export function protectQueue<Queue extends QueueLike>(queue: Queue, encrypter: FieldEncrypter): Queue {
  const jobs = new Jobs(encrypter, 'protectQueue');
  if (!isObject(queue) || !(isBullQueue(queue) || isFlowProducer(queue)))
    throw invalidOption('protectQueue needs a Queue or a FlowProducer of BullMQ.');
  if (isMarkedProtected(queue)) return queue;
  if (isFlowProducer(queue)) protectFlows(queue, jobs);
  else {
    guardBackendOf(queue, jobs);
    protectWrites(queue, jobs);
    protectReads(queue, jobs);
  }
  replaceMethod(queue, 'close', async (close) => {
    await jobs.lane.settled();
    return close();
  });
  return markProtected(queue);
}

function protectWrites(queue: object, jobs: Jobs): void {
  replaceMethod(queue, 'add', async (add, name: string, data: unknown, options?: object) => {
    const job = await jobs.store([data], ([stored]) => add(name, stored, approved(options)));
    return jobs.added(job as Job, data);
  });
  replaceMethod(queue, 'addBulk', async (addBulk, given: readonly NewJob[]) => {
    const list = given.map((job) => ({ ...job, opts: approved(job.opts) }));
    const added = await jobs.store(
      list.map(({ data }) => data),
      (stored) => addBulk(list.map((job, at) => ({ ...job, data: stored[at] }))),
    );
    return (added as Job[]).map((job, at) => jobs.added(job, list[at].data));
  });
  replaceMethod(
    queue,
    'upsertJobScheduler',
    async (upsert, id: string, repeat: unknown, template?: NewJob) => {
      const job = await jobs.store([template?.data], ([data]) => upsert(id, repeat, { ...template, data }));
      return job && jobs.added(job as Job, template?.data ?? {});
    },
  );
  replaceMethod(queue, 'updateJobProgress', (update, id: string, progress: unknown) =>
    jobs.store([progress], ([stored]) => update(id, stored)),
  );
}

/** `getJobs`, `getFailed` and the like all go through `getJob`. */
function protectReads(queue: object, jobs: Jobs): void {
  replaceMethod(queue, 'getJob', async (getJob, id: string) => {
    const job = (await getJob(id)) as Job | undefined;
    if (job) await jobs.openIfSound(job);
    return job;
  });
  for (const method of ['getJobScheduler', 'getJobSchedulers']) {
    replaceMethod(queue, method, async (get, ...args: unknown[]) => {
      const found = await get(...args);
      const templates = ([found].flat() as ({ template?: NewJob } | undefined)[]).flatMap(
        (scheduler) => scheduler?.template ?? [],
      );
      await Promise.all(
        templates.map(async (template) => {
          if (template.data) template.data = await jobs.unpackIfSound(template.data);
        }),
      );
      return found;
    });
  }
}
