import { CryptoEngine, InMemoryCryptoEngine } from '../core';
import { invalidOption } from '../core/spi';

/** What `Test.createTestingModule` of @nestjs/testing returns. */
export interface TestingModuleBuilderLike {
  overrideProvider(token: unknown): { useValue(value: unknown): unknown };
}

/** Gives the application under test an in-memory engine in place of its own. */
export function withInMemoryKeys<Builder extends TestingModuleBuilderLike>(builder: Builder): Builder {
  builder.overrideProvider(CryptoEngine).useValue(new InMemoryCryptoEngine());
  return builder;
}

/** Forgets every key, erasure and hold, so that the next test can use the same ids. Call it with the database's reset. */
export async function resetInMemoryKeys(engine: CryptoEngine): Promise<void> {
  if (!(engine instanceof InMemoryCryptoEngine))
    throw invalidOption(
      'resetInMemoryKeys takes an InMemoryCryptoEngine only. Build the application with withInMemoryKeys.',
    );
  await engine.reset();
}
