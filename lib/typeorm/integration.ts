// All that the entry points, the Nest module and the command may use of this folder. It loads without TypeORM.
export { findSubjects } from './find-subjects';
export { guardTypeOrm } from './guard';
export { type TableInventory, tablesIn } from './inventory';
export { backfill, checkDataSource } from './maintenance';
export { type MigrationPlan, planMigration } from './migration/plan';
export { type Language, migrationSource } from './migration/source';
export { columnsIn, type RolloutStatus, rolloutStatusOf, statusIn } from './rollout/status';
export { isDataSource, isDataSourceClass, protectDataSource } from './protect-data-source';
export { type Claimant, claimants, protectionOf } from './registry';
export { rotateIndexSecret } from './rotate-index-secret';
export { StoredSample } from './stored-sample';
