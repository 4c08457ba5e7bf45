import { Module } from '@nestjs/common';
import { CqrsModule } from '@nestjs/cqrs';
import { TypeOrmModule } from '@nestjs/typeorm';
import { GdprModule } from 'nestjs-gdpr';
import { ChangePlanHandler, RegisterCustomerHandler } from './customers/commands';
import { CustomerProjection } from './customers/customer.projection';
import { Customer } from './customers/customer.entity';
import { CustomersController } from './customers/customers.controller';
import { PartnersController } from './customers/partners.controller';
import { PrivacyController } from './customers/privacy.controller';
import { applicationDatabase, engine } from './environment';
import { EventStore } from './event-store/event-store';
import { InspectionController } from './inspection/inspection.controller';

@Module({
  imports: [
    TypeOrmModule.forRootAsync({ useFactory: applicationDatabase }),
    TypeOrmModule.forFeature([Customer]),
    CqrsModule.forRoot(),
    GdprModule.forRootAsync({ useFactory: () => ({ engine: engine() }) }),
  ],
  controllers: [CustomersController, PrivacyController, PartnersController, InspectionController],
  providers: [EventStore, CustomerProjection, RegisterCustomerHandler, ChangePlanHandler],
})
export class AppModule {}
