import type * as TypeOrm from 'typeorm';
import { loadPeer } from '../../core/peers';

/** Loaded on demand, so that `GdprModule` also works where TypeORM is not installed. */
export function typeorm(): typeof TypeOrm {
  return loadPeer('typeorm', 'TypeOrmCryptoEngine') as typeof TypeOrm;
}
