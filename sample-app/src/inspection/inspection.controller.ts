import { Controller, Get, ServiceUnavailableException } from '@nestjs/common';
import { type EngineHealth, GdprHealthIndicator, KeyService, type SubjectStatus } from 'nestjs-gdpr';
import { DataSource } from 'typeorm';
import { CustomerId } from '../customers/customer-id';
import { Customer } from '../customers/customer.entity';
import { StoredEvent } from '../event-store/stored-event.entity';
import { ActivityLog } from './activity-log';

interface Stored {
  readonly isErased: boolean;
  readonly status: SubjectStatus;
  readonly row: unknown;
  readonly events: readonly StoredEvent[];
}

/** Shows what the database holds. Raw results are never decrypted. */
@Controller()
export class InspectionController {
  constructor(
    private readonly dataSource: DataSource,
    private readonly keys: KeyService,
    private readonly health: GdprHealthIndicator,
    private readonly activity: ActivityLog,
  ) {}

  @Get('customers/:id/stored')
  async stored(@CustomerId() id: string): Promise<Stored> {
    const { manager } = this.dataSource;
    const status = await this.keys.statusOf(id);
    return {
      isErased: status.state === 'erased',
      status,
      row: await manager
        .createQueryBuilder(Customer, 'customer')
        .select('*')
        .where({ id })
        .getRawOne<unknown>(),
      events: await manager.find(StoredEvent, { where: { stream: id }, order: { position: 'ASC' } }),
    };
  }

  @Get('log')
  log(): readonly string[] {
    return this.activity.lines;
  }

  @Get('health')
  async check(): Promise<Record<string, EngineHealth>> {
    const report = await this.health.isHealthy('keyStore');
    if (report.keyStore.status === 'down') throw new ServiceUnavailableException(report);
    return report;
  }
}
