export { AwsKmsMasterKey, type AwsKmsMasterKeyOptions } from './aws';
export { AzureKeyVaultMasterKey, type AzureKeyVaultMasterKeyOptions } from './azure';
export { EnvelopeMasterKey, type EnvelopeOptions } from './envelope-master-key';
export { GoogleKmsMasterKey, type GoogleKmsMasterKeyOptions } from './google';
