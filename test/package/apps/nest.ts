// An application as a user would write it. It is compiled outside the checkout, as ES modules and as CommonJS.
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { CqrsModule, EventBus } from '@nestjs/cqrs';
import { TypeOrmModule } from '@nestjs/typeorm';
import { CryptoEngine, DataSubjectId, GdprModule, KeyService, PersonalData } from 'nestjs-gdpr';
import { drainEvents } from 'nestjs-gdpr/cqrs';
import { assertNoClearPersonalData } from 'nestjs-gdpr/testing';
import { BlindIndex } from 'nestjs-gdpr/typeorm';
import { Column, DataSource, Entity, PrimaryGeneratedColumn } from 'typeorm';

@Entity()
class Customer {
  @PrimaryGeneratedColumn('uuid') @DataSubjectId() id!: string;
  @Column('text') @PersonalData({ replacement: '[erased]' }) @BlindIndex() name!: string;
}

class CustomerRegistered {
  constructor(
    @DataSubjectId() readonly customerId: string,
    @PersonalData() readonly email: string,
  ) {}
}

@Module({
  imports: [
    TypeOrmModule.forRoot({
      type: 'postgres',
      url: process.env.DATABASE_URL,
      entities: [Customer],
      synchronize: true,
    }),
    CqrsModule.forRoot(),
    GdprModule.forRoot(),
  ],
})
class AppModule {}

export async function mainJob() {
  const app = await NestFactory.createApplicationContext(AppModule, { logger: false, abortOnError: false });
  try {
    const customers = app.get(DataSource).getRepository(Customer);
    const [first] = await customers.save(
      customers.create([{ name: 'First Person' }, { name: 'Second Person' }]),
    );
    assertNoClearPersonalData(await customers.query('SELECT * FROM customer'), { from: first });

    const published: object[] = [];
    const bus = app.get(EventBus);
    bus.publisher = { publish: (event) => published.push(event) };
    bus.publish(new CustomerRegistered(first.id, 'first@example.com'));
    await drainEvents(bus);
    assertNoClearPersonalData(published);

    const names = async () => (await customers.find()).map(({ name }) => name).sort();
    const [before, found] = [await names(), await customers.countBy({ name: first.name })];
    await app.get(KeyService).eraseSubject(first.id);
    return { before, found, after: await names(), cipher: (await app.get(CryptoEngine).health()).cipher };
  } finally {
    await app.close();
  }
}
