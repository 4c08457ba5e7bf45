import type { BeforeApplicationShutdown, OnApplicationShutdown, OnModuleInit } from '@nestjs/common';
import type { DiscoveryService } from '@nestjs/core';
import type { DataSource } from 'typeorm';
import type { FieldEncrypter } from '../core';
import { applicationOf, invalidOption, missingPeer } from '../core/spi';
import { type EventProtectionOptions, isEventBus, protectEventBus } from '../cqrs/integration';
import { undefinedIfMissing } from '../support/missing-module';
import {
  type Claimant,
  claimants,
  isDataSource,
  protectDataSource,
  protectionOf,
} from '../typeorm/integration';
import { trySeam } from './enhancers/seam';

/** Protects every data source and event bus of one application, from its start to its end. */
export class ApplicationProtection
  implements Claimant, OnModuleInit, BeforeApplicationShutdown, OnApplicationShutdown
{
  private readonly application: ReturnType<typeof applicationOf>;
  private readonly buses = new Map<object, () => void>();
  private readonly releaseEngine: () => Promise<void>;

  constructor(
    private readonly discovery: DiscoveryService,
    readonly encrypter: FieldEncrypter,
    private readonly events: EventProtectionOptions | undefined,
    globalBus: unknown,
  ) {
    this.application = applicationOf(encrypter, 'GdprModule');
    requireTransformerForMappedTypes();
    this.application.schema.check();
    this.application.schema.requireGroups(this.application.groups);
    this.protect(globalBus);
    this.releaseEngine = this.application.retainEngine();
    claimants.add(this);
  }

  async onModuleInit(): Promise<void> {
    try {
      const { instances } = this;
      if (
        instances.some(
          (other) =>
            other instanceof ApplicationProtection && other.encrypter.engine !== this.encrypter.engine,
        )
      )
        throw invalidOption(
          'GdprModule.forRoot is imported twice, so an erasure could miss keys. Import it once.',
        );
      for (const instance of instances) this.protect(instance);
      for (const dataSource of instances.filter(isDataSource)) await protectionOf(dataSource)?.ready();
      await trySeam();
      await this.encrypter.engine.open();
    } catch (error) {
      // Nest runs no shutdown hook after a failed start, and the key store's pool would keep the process alive.
      await this.onApplicationShutdown().catch(() => undefined);
      throw error;
    }
  }

  beforeApplicationShutdown(): Promise<void> {
    return this.application.drain();
  }

  async onApplicationShutdown(): Promise<void> {
    await this.application.drain();
    claimants.delete(this);
    for (const stopAnnouncing of this.buses.values()) stopAnnouncing();
    await this.releaseEngine();
  }

  /** For a data source that is used by a provider's factory, or comes with a lazy module. */
  claim(dataSource: DataSource): void {
    if (this.instances.some((own) => isDataSource(own) && own.manager === dataSource.manager))
      this.protect(dataSource);
  }

  /** The value of every provider that has been made so far. */
  private get instances(): unknown[] {
    return this.discovery.getProviders().map(({ instance }): unknown => instance);
  }

  private protect(instance: unknown): void {
    const { encrypter, buses } = this;
    if (isEventBus(instance) && !buses.has(instance))
      buses.set(instance, protectEventBus(instance, encrypter, this.events));
    if (isDataSource(instance)) protectDataSource(instance, encrypter);
  }
}

/** Without class-transformer, a DTO from PartialType and the like would lose its decorators. */
function requireTransformerForMappedTypes(): void {
  try {
    require('class-transformer');
  } catch (transformerError) {
    try {
      require('@nestjs/mapped-types');
    } catch (error) {
      return undefinedIfMissing('@nestjs/mapped-types', error);
    }
    throw missingPeer('class-transformer', 'With @nestjs/mapped-types, GdprModule', transformerError);
  }
}
