import { expect } from 'vitest';

export interface Person {
  id: number;
  email: string;
  name: string;
}

const DUPLICATE = /^(23505|ER_DUP_ENTRY)$/;
const DEADLOCK = /^(40P01|ER_LOCK_DEADLOCK)$/;
const WORKERS = 3;

/** Users who log in, sign up and change their data without a pause, through whichever releases serve. */
export class Traffic {
  /** What the table must hold. Each worker has people of its own, so it knows every right answer. */
  private readonly groups: Person[][];
  private readonly rounds = Array(WORKERS).fill(0);
  private readonly workers: Promise<void>[];
  private failure: unknown;
  private isRunning = true;
  private made = 0;

  constructor(
    people: Person[],
    private serving: any[],
  ) {
    this.groups = this.rounds.map((_, worker) => people.filter((_person, at) => at % WORKERS === worker));
    this.workers = this.rounds.map((_, worker) =>
      this.work(worker).catch((error) => void (this.failure ??= error)),
    );
  }

  get people() {
    return this.groups.flat().sort((a, b) => a.id - b.id);
  }

  /** Resolves once no request is left on another release, and each of these has had each part in a round. */
  async serve(...repositories: any[]) {
    this.serving = repositories;
    const due = this.rounds.map((done) => done + 3);
    const isDone = () => this.failure !== undefined || this.rounds.every((done, at) => done >= due[at]);
    await expect.poll(isDone, { timeout: 100_000, interval: 20 }).toBe(true);
    if (this.failure) throw this.failure;
  }

  async stop() {
    this.isRunning = false;
    await Promise.all(this.workers);
    if (this.failure) throw this.failure;
  }

  private async work(worker: number) {
    for (; this.isRunning; this.rounds[worker]++) {
      const round = this.rounds[worker];
      const [one, other] = [0, 1].map((offset) => this.serving[(round + offset) % this.serving.length]);
      await this.round(this.groups[worker], round, one, other);
      // It leaves the command some of the machine.
      await new Promise((resolve) => setTimeout(resolve, 40));
    }
  }

  private async round(people: Person[], round: number, one: any, other: any) {
    const person = people[(round * 37) % people.length];
    await logIn(one, person);

    const freed = person.email;
    Object.assign(person, this.newData());
    await retried(() => one.update(person.id, { email: person.email, name: person.name }));
    await logIn(other, person);
    expect(await other.findOneBy({ email: freed })).toBeNull();
    expect(await signUp(other, { email: person.email, name: 'Impostor' })).toEqual([]);

    // Both releases give the address that was just freed to a newcomer at the same moment.
    const newcomer = { ...this.newData(), email: freed };
    const accepted = (await Promise.all([one, other].map((release) => signUp(release, newcomer)))).flat();
    expect(accepted).toHaveLength(1);
    people.push(accepted[0]);
    await logIn(one, accepted[0]);
  }

  private newData() {
    return { email: `later${++this.made}@example.com`, name: `Later ${this.made}` };
  }
}

async function logIn(repository: any, person: Person) {
  expect({ ...(await repository.findOneBy({ email: person.email })) }).toEqual(person);
}

async function signUp(repository: any, data: Omit<Person, 'id'>): Promise<Person[]> {
  try {
    const { identifiers } = await retried<any>(() => repository.insert({ ...data }));
    return [{ ...data, id: identifiers[0].id }];
  } catch (error) {
    if (DUPLICATE.test(error.code)) return [];
    throw error;
  }
}

/** Writes that race for one unique value can deadlock in any application, which then tries again. */
async function retried<T>(write: () => Promise<T>): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await write();
    } catch (error) {
      if (attempt === 10 || !DEADLOCK.test(error.code)) throw error;
    }
  }
}
