import { missingPeer } from '../core/spi';

try {
  require('@nestjs/cqrs');
} catch (error) {
  throw missingPeer('@nestjs/cqrs', 'nestjs-gdpr/cqrs', error);
}
