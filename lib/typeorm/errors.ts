import { ConfigurationException, ErrorCode } from '../core';

export function unfitColumn(label: string, problem: string): ConfigurationException {
  return new ConfigurationException(ErrorCode.UnfitColumn, `${label} ${problem}`);
}

export function refused(label: string, problem: string): ConfigurationException {
  return new ConfigurationException(ErrorCode.RefusedQuery, `${label} ${problem}`);
}

export function notProtected(what: string): ConfigurationException {
  return new ConfigurationException(
    ErrorCode.UnprotectedDataSource,
    `${what} is not protected, so personal data would be stored unencrypted, read as ciphertext or not found. Import ` +
      `GdprModule.forRoot(). In a script, or for a data source that is made at run time, call protectDataSource(dataSource, encrypter).`,
  );
}

export function unsupportedTypeOrm(problem: string): ConfigurationException {
  return new ConfigurationException(
    ErrorCode.UnsupportedFramework,
    `TypeORM's ${problem}, so entities cannot be protected. Use TypeORM 0.3.20 or later, or 1, and no package that replaces its query builders' methods.`,
  );
}
