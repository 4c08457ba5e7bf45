import { Controller, Injectable, Module } from '@nestjs/common';
import { TypeOrmModule } from '@nestjs/typeorm';
import { User } from '@users/user.entity.js';
import { GdprModule } from 'nestjs-gdpr';
import { TypeOrmCryptoEngine } from 'nestjs-gdpr/typeorm';
import { DataSource } from 'typeorm';

console.log('loading the application');

@Injectable()
class Settings {
  readonly masterKey = '0b'.repeat(32);

  onModuleInit() {
    throw new Error('A lifecycle hook was called.');
  }
}

@Module({ providers: [Settings], exports: [Settings] })
class SettingsModule {}

@Controller()
class Consumer {
  constructor() {
    throw new Error('Something was made that the command does not need.');
  }
}

@Module({
  imports: [
    TypeOrmModule.forRootAsync({
      useFactory: () => ({
        type: 'better-sqlite3',
        database: 'app.sqlite',
        autoLoadEntities: true,
        dropSchema: true,
        synchronize: true,
        logging: true,
      }),
      async dataSourceFactory(options) {
        const source = await new DataSource(options).initialize();
        await source.synchronize(true);
        return source;
      },
    }),
    TypeOrmModule.forFeature([User]),
    GdprModule.forRootAsync({
      imports: [SettingsModule],
      inject: [Settings],
      useFactory: ({ masterKey }: Settings) => ({
        engine: new TypeOrmCryptoEngine({
          database: { type: 'better-sqlite3', database: 'keys.sqlite' },
          masterKey,
        }),
      }),
    }),
  ],
  controllers: [Consumer],
  providers: [Consumer, { provide: 'QUEUE', useFactory: () => new Consumer() }],
})
export class AppModule {}
