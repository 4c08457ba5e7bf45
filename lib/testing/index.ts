export { assertNoClearPersonalData, type ClearDataOptions } from './clear-data';
export { type ConformanceCheck, conformanceChecks } from './conformance/checks';
export type { ConformanceTarget } from './conformance/trial';
export { resetInMemoryKeys, type TestingModuleBuilderLike, withInMemoryKeys } from './in-memory-keys';
