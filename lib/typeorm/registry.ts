import type { DataSource } from 'typeorm';
import { ConfigurationException, ErrorCode } from '../core';
import type { Protection } from './protection';

export const protections = new WeakMap<DataSource, Protection>();

/** Asked about a data source that nobody has protected yet. One that owns it protects it there and then. */
export const claimants = new Set<(dataSource: DataSource) => void>();

export function claim(dataSource: DataSource): Protection | undefined {
  for (const claimant of claimants) if (!protections.has(dataSource)) claimant(dataSource);
  return protections.get(dataSource);
}

export function requireProtection(dataSource: DataSource, what = 'This data source'): Protection {
  const protection = claim(dataSource);
  if (protection) return protection;
  throw new ConfigurationException(
    ErrorCode.UnprotectedDataSource,
    `${what} is not protected, so personal data would be stored unencrypted. Import GdprModule.forRoot(), or call ` +
      `protectDataSource(dataSource, encrypter).`,
  );
}
