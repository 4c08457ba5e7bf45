import { CryptoEngine, InMemoryCryptoEngine } from '../core';

/** What `Test.createTestingModule` of @nestjs/testing returns. */
export interface TestingModuleBuilderLike {
  overrideProvider(token: unknown): { useValue(value: unknown): unknown };
}

/** Gives the application under test an in-memory engine in place of its own. */
export function withInMemoryKeys<Builder extends TestingModuleBuilderLike>(builder: Builder): Builder {
  builder.overrideProvider(CryptoEngine).useValue(new InMemoryCryptoEngine());
  return builder;
}
