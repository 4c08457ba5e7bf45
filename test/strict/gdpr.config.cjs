const { CacheModule } = require('@nestjs/cache-manager');
const { ClientsModule, Transport } = require('@nestjs/microservices');
const { GdprModule, InMemoryCryptoEngine } = require('nestjs-gdpr');
const { GdprCacheModule } = require('nestjs-gdpr/cache');

const client = (name) => ({ name, transport: Transport.TCP, options: { host: '127.0.0.1', port: 1 } });

module.exports = {
  module: {
    module: class AppModule {},
    imports: [
      GdprModule.forRoot({ engine: new InMemoryCryptoEngine(), strict: { exempt: ['METRICS'] } }),
      ClientsModule.register([client('BILLING'), client('METRICS')]),
      CacheModule.register(),
      GdprCacheModule,
    ],
  },
};
