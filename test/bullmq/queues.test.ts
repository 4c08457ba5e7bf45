import { DelayedError, FlowProducer, Job, Queue, QueueEvents, UnrecoverableError, Worker } from 'bullmq';
import { expect, it, onTestFinished } from 'vitest';
import { decryptJobValue, protectProcessor, protectQueue } from '../../lib/bullmq';
import { failureOf, gate, Note, warnings } from '../support/kit';
import { describeWith } from '../support/needs';
import { CLEAR, kitWithOutages, Member, redisSpace, until } from '../support/ways-out';

function setUp() {
  const kit = kitWithOutages();
  const { prefix, connection, dump } = redisSpace();
  const options = { prefix, connection };
  const closing = <T extends { close(): Promise<void> }>(part: T) => (
    onTestFinished(() => part.close()),
    part
  );
  const queue = closing(protectQueue(new Queue('mail', options), kit.encrypter));
  return {
    ...kit,
    queue,
    dump,
    bare: closing(new Queue('mail', options)),
    events: () => closing(new QueueEvents('mail', { ...options, lastEventId: '0' })),
    flows: () => closing(protectQueue(new FlowProducer(options), kit.encrypter)),
    work: (processor, more = {}) =>
      closing(
        new Worker(
          'mail',
          protectProcessor(processor, kit.encrypter, { retryDelayMs: 20, ...more }),
          options,
        ),
      ),
    reached: (state: 'completed' | 'failed', count = 1) =>
      until(async () => expect(await queue.getJobCountByTypes(state)).toBe(count)),
  };
}

describeWith('redis', 'a protected queue', () => {
  it.each<[string, (parts: ReturnType<typeof setUp>, data: Member) => Promise<Job>]>([
    ['add', ({ queue }, data) => queue.add('welcome', data)],
    ['addBulk', async ({ queue }, data) => (await queue.addBulk([{ name: 'welcome', data }]))[0]],
    ['a scheduler', ({ queue }, data) => queue.upsertJobScheduler('s', { every: 20, limit: 2 }, { data })],
    [
      'a flow',
      async ({ flows }, data) => (await flows().add({ name: 'welcome', queueName: 'mail', data })).job,
    ],
    [
      'flows in bulk',
      async ({ flows }, data) =>
        (await flows().addBulk([{ name: 'welcome', queueName: 'mail', data }]))[0].job,
    ],
  ])('stores ciphertext through %s, and its processor gets a clear instance', async (name, add) => {
    const parts = setUp();
    const member = new Member();
    expect((await add(parts, member)).data).toBe(member);
    expect(member).toStrictEqual(new Member());
    const seen = [];
    parts.work((job) => void seen.push(job.data), { types: [Member] });
    await parts.reached('completed', name === 'a scheduler' ? 2 : 1);
    for (const data of seen) expect([data, data.constructor]).toEqual([member, Member]);
    expect(await parts.dump()).toContain('gdpr2:');
    expect(await parts.dump()).not.toMatch(CLEAR);
  });

  it('encrypts updated data, progress and results, and scrubs logs and failures', async () => {
    const { queue, work, dump, events, encrypter } = setUp();
    const listener = events();
    await listener.waitUntilReady();
    const progress = new Promise((resolve) => listener.once('progress', ({ data }) => resolve(data)));
    const added = await queue.add('welcome', { member: new Member(), step: 1 }, { attempts: 2 });
    work(async (job) => {
      if (job.data.step === 2) return [job.data.member, job.progress.at];
      await job.updateData({ ...job.data, step: 2 });
      await job.updateProgress({ at: job.data.member });
      await job.log(`Writing to ${job.data.member.name}`);
      throw new Error(`${job.data.member.name} did not answer`);
    });
    expect(await added.waitUntilFinished(listener)).toEqual([new Member(), new Member()]);
    expect(await decryptJobValue(await progress, encrypter)).toEqual({ at: new Member() });
    await queue.updateJobProgress(added.id, new Member('m2'));
    await (await Job.fromId(queue, added.id)).updateData(new Member('m3'));
    expect(await dump()).not.toMatch(CLEAR);
    expect((await queue.getCompleted())[0]).toMatchObject({
      data: new Member('m3'),
      progress: new Member('m2'),
      returnvalue: [new Member(), new Member()],
      failedReason: '[redacted] did not answer',
    });
    expect((await queue.getJobLogs(added.id)).logs).toEqual(['Writing to [redacted]']);
  });

  it('gives a parent the clear results of its children', async () => {
    const { flows, work, reached, dump } = setUp();
    const producer = flows();
    const children = ['a', 'b'].map((id) => ({ name: 'child', queueName: 'mail', data: new Member(id) }));
    const tree = await producer.add({ name: 'parent', queueName: 'mail', children });
    expect(tree.children.map(({ job }) => job.data)).toEqual(children.map(({ data }) => data));
    const seen = [];
    work(async (job) => {
      if (job.name === 'child') return job.data;
      return void seen.push(await job.getChildrenValues(), (await job.getDependencies()).processed);
    });
    await reached('completed', 3);
    const both = expect.arrayContaining([new Member('a'), new Member('b')]);
    expect(seen.map((results) => Object.values(results))).toEqual([both, both]);
    const read = await producer.getFlow({ id: tree.job.id, queueName: 'mail' });
    expect(read.children.map(({ job }) => job.data)).toEqual(both);
    expect(await dump()).not.toMatch(CLEAR);
  });

  it('reads an erased person as erased, wherever the job is read', async () => {
    const { queue, keys, work, reached } = setUp();
    const { id } = await queue.add('welcome', new Member());
    await queue.upsertJobScheduler('s', { pattern: '0 0 1 1 *' }, { data: new Member() });
    await keys.eraseSubject('m1');
    work((job) => job.data);
    await reached('completed');
    const erased = { name: '[erased]', born: null, address: { street: '' } };
    expect(await queue.getJob(id)).toMatchObject({ data: erased, returnvalue: erased });
    expect((await queue.getJobSchedulers())[0].template.data).toMatchObject(erased);
    expect((await failureOf(queue.add('welcome', new Member()))).code).toBe('GDPR-6004');
  });

  it('keeps the order of calls while a key is slow, and waits for them before it closes', async () => {
    const { queue, bare, store } = setUp();
    const slow = gate();
    store.around = (_method, call) => slow.opened.then(call);
    const adding = [queue.add('first', new Member()), queue.add('second', { plain: true })];
    const closing = queue.close();
    await until(() => expect(store.calls).not.toEqual([]));
    slow.open();
    await closing;
    expect((await Promise.all(adding)).map(({ id }) => id)).toEqual(['1', '2']);
    expect((await bare.getJob('2')).data).toEqual({ plain: true });
  });

  it('takes data that only looks like a stored value as data', async () => {
    const { queue, bare } = setUp();
    const stolen = (await bare.getJob((await queue.add('welcome', new Note('m1', 'Ada'))).id)).data;
    expect((await queue.getJob((await queue.add('typed', stolen)).id)).data).toEqual(stolen);
  });

  it('refuses what would be stored clear', async () => {
    const { queue, dump, encrypter } = setUp();
    const job = await queue.add('note', new Note('m1', 'Ada Example'));
    const attempts = {
      'GDPR-4007': [() => queue.add('spread', { ...new Member() }), () => job.updateData({ ...job.data })],
      'GDPR-4135': [
        () => Job.create(queue, 'direct', new Member(), job.opts),
        () => Job.createBulk(queue, [{ name: 'direct', data: new Member() }]),
      ],
      'GDPR-6002': [() => queue.add('promised', { member: Promise.resolve(new Member()) })],
      'GDPR-4001': [
        () => protectQueue({} as any, encrypter),
        () => protectProcessor('file.js' as any, encrypter),
        () => protectProcessor(() => 0, encrypter, { types: Member as any }),
      ],
    };
    for (const [code, calls] of Object.entries(attempts))
      for (const call of calls) expect((await failureOf(call)).code).toBe(code);
    expect(await dump()).not.toMatch(CLEAR);
  });
});

describeWith('redis', 'a protected processor', () => {
  it('fails a job whose class is not listed, and keeps it', async () => {
    const { queue, work, reached } = setUp();
    await queue.add('note', { note: new Note('m1', 'Ada Example') });
    work(() => expect.fail('It must not run.'), { types: [Member] });
    await reached('failed');
    const [job] = await queue.getFailed();
    expect(job.failedReason).toContain('GDPR-4007: Note is not among');
    expect(job.data.note.text).toBe('Ada Example');
  });

  it.each<[string, (job: Job) => unknown]>([
    ['its result', (job) => ({ ...job.data, isSent: true })],
    ['its progress', (job) => job.updateProgress({ at: [{ ...job.data }] })],
    ['a result given by hand', (job) => job.moveToCompleted({ ...job.data }, job.token, false)],
  ])('refuses a plain copy of data with one personal field as %s', async (_name, processor) => {
    const { queue, work, reached, dump } = setUp();
    const { id } = await queue.add('note', new Note('m1', 'Ada Example'));
    work(processor);
    await until(async () => expect((await queue.getJob(id)).finishedOn).toBeDefined());
    expect(await dump()).not.toMatch(CLEAR);
    await reached('failed');
    expect((await queue.getJob(id)).failedReason).toMatch(/4007.*Note.text/);
  });

  it('stores a result that only has the same names as its data', async () => {
    const { queue, work, reached } = setUp();
    const { id } = await queue.add('note', new Note('m1', 'Ada Example'));
    work(() => ({ id: 7, text: 'Sent' }));
    await reached('completed');
    expect((await queue.getJob(id)).returnvalue).toEqual({ id: 7, text: 'Sent' });
  });

  it.each<[string, (job: Job, error: Error) => Promise<unknown>]>([
    ['is frozen', (_job, error) => Promise.reject(Object.freeze(error))],
    [
      'is given to moveToFailed',
      async (job, error) => {
        await job.moveToFailed(error, job.token, false);
        throw new DelayedError();
      },
    ],
  ])('scrubs an error that %s', async (_name, fail) => {
    const { queue, work, reached, dump } = setUp();
    const { id } = await queue.add('welcome', new Member(), { attempts: 2 });
    work((job) => fail(job, new UnrecoverableError(`${job.data.name} is unknown`)));
    await reached('failed');
    expect(await queue.getJob(id)).toMatchObject({ failedReason: '[redacted] is unknown', attemptsMade: 1 });
    expect(await dump()).not.toMatch(CLEAR);
  });

  it('puts a job back in an outage, though it has one attempt', async () => {
    const { queue, bare, store, work, reached } = setUp();
    const warned = warnings();
    const { id } = await queue.add('welcome', new Member());
    store.isDown = true;
    expect((await failureOf(queue.add('welcome', new Member('m2')))).code).toBe('GDPR-5001');
    expect((await failureOf(queue.getJob(id))).code).toBe('GDPR-5001');
    const seen = [];
    work((job) => void seen.push([job.data.name, job.attemptsMade]));
    await until(async () => expect((await bare.getJob(id)).attemptsStarted).toBeGreaterThan(2));
    store.isDown = false;
    await reached('completed');
    expect(seen).toEqual([['Ada Example', 0]]);
    expect(warned).toEqual([expect.stringContaining('put back')]);
  });

  it('does not repeat its work for a short outage that meets the result', async () => {
    const { queue, store, work, reached } = setUp();
    await queue.add('welcome', {});
    let runs = 0;
    const processor = () => {
      runs++;
      store.calls.length = 0;
      store.isDown = true;
      return new Member();
    };
    work(processor, { retryDelayMs: 5000 });
    await until(() => expect(runs > 0 && store.calls.length > 0).toBe(true));
    store.isDown = false;
    await reached('completed');
    expect([runs, (await queue.getCompleted())[0].returnvalue]).toEqual([1, new Member()]);
  });

  it('may return the job that it added', async () => {
    const { queue, work, reached, dump } = setUp();
    await queue.add('first', {});
    work((job) => (job.name === 'first' ? queue.add('second', new Member()) : undefined));
    await reached('completed', 2);
    expect((await queue.getJob('1')).returnvalue).toMatchObject({ name: 'second', data: new Member() });
    expect(await dump()).not.toMatch(CLEAR);
  });

  it("passes on BullMQ's token, signal and errors", async () => {
    const { queue, work, reached } = setUp();
    await queue.add('welcome', new Member(), { attempts: 3 });
    const seen = [];
    work((_job, token, signal) => {
      seen.push([typeof token, signal.aborted]);
      throw new UnrecoverableError('No such template');
    });
    await reached('failed');
    expect(seen).toEqual([['string', false]]);
  });
});
