import type { DataSource } from 'typeorm';
import { type FieldEncrypter, InMemoryCryptoEngine } from '../core';
import { invalidOption, misconfiguredStore, storeAccessOf } from '../core/spi';
import { sqlStoreOf } from '../engines/typeorm';
import { StoredSample } from '../typeorm/integration';

const FIX = "Give the configuration the application's engine, and check the variables that it reads.";

/** Keeps a command from reporting success on a key store that is not the application's. Asking sets no store up. */
export class StoreGuard {
  constructor(
    private readonly encrypter: FieldEncrypter,
    private readonly connect: () => Promise<readonly DataSource[]>,
  ) {}

  private async isInMemory(): Promise<boolean> {
    const { engine } = this.encrypter;
    return engine instanceof InMemoryCryptoEngine || Boolean((await sqlStoreOf(engine))?.isInMemory);
  }

  /** `'set-up'` means that an application has started on it, and has written no key yet. */
  async use(): Promise<'never' | 'set-up' | 'keys'> {
    const { engine } = this.encrypter;
    if ((await (await sqlStoreOf(engine))?.hasTable()) === false) return 'never';
    return storeAccessOf(engine).use();
  }

  async requireLasting(): Promise<void> {
    if (await this.isInMemory())
      throw misconfiguredStore(
        `This key store is in memory, so it is not the application's, and its keys end with this command. ${FIX}`,
      );
  }

  async requireSetUp(): Promise<void> {
    await this.requireLasting();
    if ((await this.use()) === 'never') throw noKeys();
  }

  /** For a command that works on keys which are there. Early in a rollout, the application has not made any. */
  async requireKeys(): Promise<void> {
    await this.requireLasting();
    const use = await this.use();
    if (use === 'never') throw noKeys();
    const samples = await this.samples();
    if (use === 'set-up' && !samples.some(({ isRolledOut }) => isRolledOut)) throw noKeys();
    await this.requireMatch(samples, true);
  }

  /** For a command that may write the first keys. */
  async requireOwnStore(): Promise<void> {
    await this.requireLasting();
    await this.requireMatch(await this.samples(), (await this.use()) !== 'never');
  }

  async hasRollout(): Promise<boolean> {
    return (await this.samples()).some(({ isRolledOut }) => isRolledOut);
  }

  async requirePersonalColumns(): Promise<void> {
    if ((await this.samples()).length > 0) return;
    throw invalidOption(
      'No entity of the data sources has personal data. Check their option entities, and the decorators.',
    );
  }

  /** With nothing on either side, both are more likely wrong than in order. */
  async requireSomething(): Promise<void> {
    await this.requirePersonalColumns();
    if ((await this.use()) === 'keys') return;
    for (const sample of await this.samples()) if (await sample.hasRows()) return;
    throw misconfiguredStore(
      `The tables have no rows, and the key store holds no keys. Check the database. ${FIX}`,
    );
  }

  private async requireMatch(samples: readonly StoredSample[], isSetUp: boolean): Promise<void> {
    let objection: string | undefined;
    for (const sample of samples) {
      const verdict = await sample.verdict(isSetUp);
      if (verdict === 'same-store') return;
      if (verdict === 'other-keys')
        objection = `The values of ${sample.label} were encrypted with keys that this store lacks. ${FIX} If you changed a prefix, name the earlier one in the option previously.`;
      if (verdict === 'other-secret')
        objection ??= `The index of ${sample.label} was not made with this key store. ${FIX} If you changed the index's name, empty its column first.`;
    }
    if (objection) throw misconfiguredStore(objection);
  }

  /** The ledger must stay within reach while the database is down. A command that needs the tables fails on its own. */
  private async samples(): Promise<StoredSample[]> {
    const dataSources = await this.connect().catch(() => []);
    return dataSources.flatMap((dataSource) => StoredSample.allIn(dataSource, this.encrypter));
  }
}

function noKeys(): Error {
  return misconfiguredStore(`This key store holds no keys. ${FIX}`);
}
