import { missingPeer } from '../core/spi';
import { guardTypeOrm } from './guard';

try {
  require('typeorm');
} catch (error) {
  throw missingPeer('typeorm', 'nestjs-gdpr/typeorm', error);
}
guardTypeOrm();

export {
  type BackfillReport,
  BlindIndex,
  type BlindIndexOptions,
  type CheckReport,
  type IndexRotationReport,
  type Normalization,
  OnErasure,
  type OnErasureOptions,
  type ProblemKind,
  Searchable,
  type SearchableOptions,
  type TableProgress,
} from '../core/spi';
export {
  type KeyEntity,
  keyStoreMigration,
  TypeOrmCryptoEngine,
  type TypeOrmCryptoEngineOptions,
} from '../engines/typeorm';
export {
  backfill,
  type BackfillOptions,
  checkDataSource,
  type CheckOptions,
  type TableRunOptions,
} from './maintenance';
export { CiphertextOnly } from './model/ciphertext-checks';
export { protectDataSource } from './protect-data-source';
export { decryptRaw, decryptRawStream, type RawRowOptions } from './read/raw-results';
export { type IndexRotationOptions, rotateIndexSecret } from './rotate-index-secret';
