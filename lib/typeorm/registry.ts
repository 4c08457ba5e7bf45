import type { DataSource } from 'typeorm';
import type { FieldEncrypter } from '../core';
import { processWide } from '../support/process-wide';
import { notProtected } from './errors';
import type { Protection } from './protection';
import { hooksOn } from './seam/hooks';

/** A Nest application, which may own a data source that it has not met yet, as one from a lazy module. */
export interface Claimant {
  readonly encrypter: FieldEncrypter;
  /** Protects the data source if it is among the application's providers. */
  claim(dataSource: DataSource): void;
}

export const claimants = processWide('claimants', () => new Set<Claimant>());

/** The data source that built the entities. It differs from the given one if that is a wrapper or a proxy. */
export function ownerOf(dataSource: DataSource): DataSource {
  return (
    dataSource.entityMetadatas[0]?.columns[0]?.entityMetadata.connection ?? dataSource.manager.connection
  );
}

export function protectionOf(dataSource: DataSource): Protection | undefined {
  const found = (hooksOn(dataSource) ?? hooksOn(ownerOf(dataSource))) as Protection | undefined;
  // A wrapper that copied the data source's properties may have one that has since been replaced.
  return found && ((hooksOn(found.dataSource) as Protection | undefined) ?? found);
}

/** Gives the applications a chance to protect the data source first. */
export function claimedProtectionOf(dataSource: DataSource): Protection | undefined {
  for (const claimant of claimants) if (!protectionOf(dataSource)) claimant.claim(dataSource);
  return protectionOf(dataSource);
}

export function requireProtection(dataSource: DataSource): Protection {
  const protection = claimedProtectionOf(dataSource);
  if (!protection) throw notProtected('This data source');
  return protection;
}
