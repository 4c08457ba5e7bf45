import { missingPeer } from '../core/spi';

let peer = '@nestjs/common';
try {
  require('@nestjs/common');
  peer = '@nestjs/cqrs';
  require('@nestjs/cqrs');
} catch (error) {
  throw missingPeer(peer, 'nestjs-gdpr/cqrs', error);
}
