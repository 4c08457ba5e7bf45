import { defineConfig } from 'vitest/config';
import { SkipReporter } from './test/support/skip-reporter.mjs';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    setupFiles: ['reflect-metadata'],
    // Programs that the tests start colour their output when they see CI=true.
    env: { NO_COLOR: '1' },
    reporters: ['default', new SkipReporter()],
    // These only catch a hang. No test measures time.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    server: { deps: { external: [/\/dist\//] } },
  },
});
