import { readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { createProject } from '../support/project';

/** A project whose table has the columns that its entity needs, and this many clear rows. */
export function createShop(rows: number) {
  const project = createProject({ 'gdpr.config.cjs': readFileSync('test/cli/shop.config.cjs', 'utf8') });
  project.sql(
    'CREATE TABLE guest (id text PRIMARY KEY NOT NULL, email text NOT NULL, emailIndex varchar(32))',
  );
  project.sql(
    `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${rows})
     INSERT INTO guest (id, email) SELECT 'g' || i, 'mail ' || i FROM n WHERE i <= ${rows}`,
  );
  return project;
}

export const failsWith = (message: string) => ({
  status: 2,
  stdout: '',
  stderr: expect.stringContaining(message),
});
