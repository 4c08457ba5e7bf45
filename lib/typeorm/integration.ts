// All that the Nest module and the command may use of this folder. It loads without TypeORM.
export { backfill } from './maintenance/backfill';
export { checkDataSource } from './maintenance/check';
export { type TableInventory, tablesIn } from './maintenance/inventory';
export type { TableProgress } from './maintenance/table-run';
export { guardTypeOrm, isDataSource, protectDataSource } from './protect-data-source';
export { claimants } from './registry';
