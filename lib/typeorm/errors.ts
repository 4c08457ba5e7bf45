import { ConfigurationException, ErrorCode } from '../core';

export function unfitColumn(label: string, problem: string): ConfigurationException {
  return new ConfigurationException(ErrorCode.UnfitColumn, `${label} ${problem}`);
}

export function refused(label: string, problem: string): ConfigurationException {
  return new ConfigurationException(ErrorCode.RefusedQuery, `${label} ${problem}`);
}
