import { keyChecks, outageChecks } from './key-checks';
import { ledgerChecks } from './ledger-checks';
import { storeChecks } from './store-checks';
import { type ConformanceTarget, Trial } from './trial';

/** One check. `run` rejects if the engine fails it. */
export interface ConformanceCheck {
  readonly name: string;
  readonly run: () => Promise<void>;
}

/** The checks that every engine must pass, for any test runner: `for (const { name, run } of checks) it(name, run)`. */
export function conformanceChecks(target: ConformanceTarget): ConformanceCheck[] {
  const checks = {
    ...keyChecks,
    ...(target.layout !== 'axon' && { ...storeChecks, ...ledgerChecks }),
    ...(target.startOutage && outageChecks),
  };
  return Object.entries(checks).map(([name, check]) => ({
    name,
    async run(): Promise<void> {
      const trial = new Trial(target);
      try {
        await check(trial);
      } finally {
        await trial.end();
      }
    },
  }));
}
