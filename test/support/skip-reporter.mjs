/** Says which suites were skipped and why. With GDPR_TEST_NO_SKIPS set, a skip fails the run. */
export class SkipReporter {
  onInit({ config }) {
    this.wanted = config.testNamePattern ?? /(?:)/;
  }

  onTestRunEnd(modules) {
    const skipped = new Set();
    const counts = { passed: 0, failed: 0, skipped: 0, pending: 0 };
    for (const module of modules) {
      for (const test of module.children.allTests()) {
        // A test that a name pattern leaves out was never asked for. Vitest matches names joined by spaces.
        if (!this.wanted.test(test.fullName.replaceAll(' > ', ' '))) continue;
        counts[test.result().state]++;
        if (test.result().state === 'skipped')
          skipped.add(/^.*?\[needs .*?\]/.exec(test.fullName)?.[0] ?? module.moduleId);
      }
    }
    for (const suite of skipped) console.log(`Skipped: ${suite}`);
    console.log(`${counts.passed} passed, ${counts.failed} failed, ${counts.skipped} skipped`);
    if ((skipped.size > 0 || counts.passed === 0) && process.env.GDPR_TEST_NO_SKIPS) {
      console.log('GDPR_TEST_NO_SKIPS is set, so a skipped test, or a run with no test, is a failure.');
      process.exitCode = 1;
    }
  }
}
