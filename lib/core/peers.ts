import { undefinedIfMissing } from '../support/missing-module';
import { ConfigurationException, ErrorCode } from './exceptions';

/** The error for an optional peer that is needed after all. A failure other than its absence is thrown as it is. */
export function missingPeer(name: string, neededBy: string, error?: unknown): ConfigurationException {
  if (error) undefinedIfMissing(name, error);
  return new ConfigurationException(
    ErrorCode.MissingPeer,
    `${neededBy} needs the package ${name}. Run: npm install ${name}`,
  );
}
