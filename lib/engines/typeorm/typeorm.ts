import type * as TypeOrm from 'typeorm';
import { missingPeer } from '../../core/spi';

/** Loaded on demand, so that `GdprModule` also works where TypeORM is not installed. */
export function typeorm(): typeof TypeOrm {
  try {
    return require('typeorm') as typeof TypeOrm;
  } catch (error) {
    throw missingPeer('typeorm', 'TypeOrmCryptoEngine', error);
  }
}
