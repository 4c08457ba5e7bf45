import { Module } from '@nestjs/common';
import { CqrsModule } from '@nestjs/cqrs';
import { TypeOrmModule } from '@nestjs/typeorm';
import { GdprModule } from 'nestjs-gdpr';
import { ChangePlanHandler, RegisterCustomerHandler } from './customers/commands';
import { CustomerProjection } from './customers/customer.projection';
import { Customer } from './customers/customer.entity';
import { CustomersController } from './customers/customers.controller';
import { PartnersController } from './customers/partners.controller';
import { applicationDatabase, engine } from './environment';
import { EventStore } from './event-store/event-store';
import { ActivityLog } from './inspection/activity-log';
import { InspectionController } from './inspection/inspection.controller';
import { InvoicesController } from './invoices/invoices.controller';
import { LifecycleController } from './privacy/lifecycle.controller';
import { PrivacyController } from './privacy/privacy.controller';
import { StoredReceipt } from './privacy/receipt.entity';
import { Receipts } from './privacy/receipts';

@Module({
  imports: [
    TypeOrmModule.forRootAsync({ useFactory: applicationDatabase }),
    TypeOrmModule.forFeature([Customer, StoredReceipt]),
    CqrsModule.forRoot(),
    GdprModule.forRootAsync({ useFactory: () => ({ engine: engine() }) }),
  ],
  controllers: [
    CustomersController,
    PrivacyController,
    LifecycleController,
    InvoicesController,
    PartnersController,
    InspectionController,
  ],
  providers: [
    EventStore,
    CustomerProjection,
    RegisterCustomerHandler,
    ChangePlanHandler,
    Receipts,
    ActivityLog,
  ],
})
export class AppModule {}
