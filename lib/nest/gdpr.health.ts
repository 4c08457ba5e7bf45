import { Inject, Injectable } from '@nestjs/common';
import { CryptoEngine, type EngineHealth } from '../core';

/** Reports on the key store in the shape that @nestjs/terminus takes: `health.check([() => gdpr.isHealthy()])`. */
@Injectable()
export class GdprHealthIndicator {
  constructor(@Inject(CryptoEngine) private readonly engine: CryptoEngine) {}

  /** Asks the key store. An outage gives the status `down`, and does not throw. */
  async isHealthy(key = 'gdpr'): Promise<Record<string, EngineHealth>> {
    return { [key]: await this.engine.health() };
  }
}
