import { createRequire } from 'node:module';
import { undefinedIfMissing } from '../support/missing-module';
import { ConfigurationException, ErrorCode } from './exceptions';

const load = createRequire(__filename);

export function isInstalled(name: string): boolean {
  try {
    load.resolve(name);
    return true;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code !== 'MODULE_NOT_FOUND';
  }
}

/** Loads an optional peer, or returns `undefined` if it is absent. One that is there but broken throws. */
export function loadIfInstalled(name: string): unknown {
  return isInstalled(name) ? load(name) : undefined;
}

export function loadPeer(name: string, neededBy: string): unknown {
  requireInstalled(name, neededBy);
  return load(name);
}

export function requireInstalled(name: string, neededBy: string): void {
  if (isInstalled(name)) return;
  throw new ConfigurationException(
    ErrorCode.MissingPeer,
    `${neededBy} needs the package ${name}. Run: npm install ${name}`,
  );
}

export function missingPeer(name: string, neededBy: string, error?: unknown): ConfigurationException {
  if (error) undefinedIfMissing(name, error);
  return new ConfigurationException(
    ErrorCode.MissingPeer,
    `${neededBy} needs the package ${name}. Run: npm install ${name}`,
  );
}
