import { Inject, Module, type OnModuleDestroy } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { ApplicationProtection } from './application-protection';
import { setHookOrder } from './hook-order';
import { SweepTimer } from './sweep-timer';

/** Stops before every other module, so that waiting events still find their publisher and their handlers. */
@Module({})
export class DrainModule implements OnModuleDestroy {
  constructor(
    @Inject(ApplicationProtection) private readonly protection: ApplicationProtection,
    @Inject(SweepTimer) private readonly sweeps: SweepTimer,
    @Inject(ModulesContainer) modules: ModulesContainer,
  ) {
    setHookOrder(modules, DrainModule, 'innermost');
  }

  async onModuleDestroy(): Promise<void> {
    await this.sweeps.stop();
    await this.protection.beforeApplicationShutdown();
  }
}
