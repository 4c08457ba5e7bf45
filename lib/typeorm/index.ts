import { requireInstalled } from '../core/peers';
import { guardTypeOrm } from './protect-data-source';

requireInstalled('typeorm', 'nestjs-gdpr/typeorm');
guardTypeOrm();

export {
  type KeyEntity,
  keyStoreMigration,
  TypeOrmCryptoEngine,
  type TypeOrmCryptoEngineOptions,
} from '../engines/typeorm';
export { BlindIndex, type BlindIndexOptions, type Normalization } from './blind-index/blind-index';
export { backfill, type BackfillOptions, type BackfillReport } from './maintenance/backfill';
export { checkDataSource, type CheckOptions, type CheckReport, type ProblemKind } from './maintenance/check';
export type { TableProgress, TableRunOptions } from './maintenance/table-run';
export { protectDataSource } from './protect-data-source';
export { decryptRaw, decryptRawStream, type RawRowOptions } from './read/raw-results';
