import { missingPeer } from '../core/spi';

let peer = '@nestjs/common';
try {
  require('@nestjs/common');
  peer = '@nestjs/core';
  require('@nestjs/core');
} catch (error) {
  throw missingPeer(peer, 'nestjs-gdpr, unlike nestjs-gdpr/core,', error);
}
