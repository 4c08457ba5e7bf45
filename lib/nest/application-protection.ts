import type { BeforeApplicationShutdown, OnApplicationShutdown, OnModuleInit } from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import type { DataSource } from 'typeorm';
import type { FieldEncrypter } from '../core';
import { isInstalled, requireInstalled } from '../core/peers';
import { TEMP } from '../core/schema/schema';
import { invalidOption } from '../core/spi';
import {
  drainEvents,
  type EventBusLike,
  type EventProtectionOptions,
  isEventBus,
  protectEventBus,
} from '../cqrs/integration';
import { claimants, isDataSource, protectDataSource } from '../typeorm/integration';
import { instancesIn } from './container';
import { emittingWith } from './messages/protect-client-proxy';

/** Protects every data source and event bus of one application, from its start to its end. */
export class ApplicationProtection implements OnModuleInit, BeforeApplicationShutdown, OnApplicationShutdown {
  private readonly buses = new Map<object, () => void>();
  private readonly releaseEngine: () => Promise<void>;

  constructor(
    private readonly modules: ModulesContainer,
    private readonly encrypter: FieldEncrypter,
    private readonly events: EventProtectionOptions | undefined,
    globalBus: unknown,
  ) {
    // Without it, a DTO from PartialType and the like would lose its decorators.
    if (isInstalled('@nestjs/mapped-types'))
      requireInstalled('class-transformer', 'With @nestjs/mapped-types, GdprModule');
    TEMP.check();
    TEMP.requireGroups(encrypter.codec.settings.groups);
    this.releaseEngine = encrypter.codec.keys.retain();
    claimants.add(this);
    this.protect(globalBus);
  }

  async onModuleInit(): Promise<void> {
    try {
      const instances = instancesIn(this.modules);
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
      await this.encrypter.engine.open();
    } catch (error) {
      // Nest runs no shutdown hook after a failed start, and the key store's pool would keep the process alive.
      await this.onApplicationShutdown().catch(() => undefined);
      throw error;
    }
  }

  /** Waits for events on their way, and for the clean-up after erasures. */
  async drain(): Promise<void> {
    for (const bus of this.buses.keys()) await drainEvents(bus as EventBusLike);
    await Promise.all(emittingWith(this.encrypter));
    await this.encrypter.codec.keys.hooks.drain();
  }

  beforeApplicationShutdown(): Promise<void> {
    return this.drain();
  }

  async onApplicationShutdown(): Promise<void> {
    await this.drain();
    claimants.delete(this);
    for (const stopAnnouncing of this.buses.values()) stopAnnouncing();
    await this.releaseEngine();
  }

  /** For a data source that is used by a provider's factory, or comes with a lazy module. */
  readonly claim = (dataSource: DataSource): void => {
    if (instancesIn(this.modules).includes(dataSource)) this.protect(dataSource);
  };

  private protect(instance: unknown): void {
    if (isDataSource(instance)) protectDataSource(instance, this.encrypter);
    else if (isEventBus(instance) && !this.buses.has(instance)) {
      this.buses.set(instance, protectEventBus(instance, this.encrypter, this.events));
    }
  }
}
