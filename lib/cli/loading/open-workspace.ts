import { invalidOption, rejectUnknownOptions } from '../../core/spi';
import { toArray } from '../../support/values';
import { loadConfig } from '../config';
import { Workspace } from '../workspace';
import { keepTypeOrmPassive } from './passive-typeorm';

export async function openWorkspace(configFile: string | undefined): Promise<Workspace> {
  keepTypeOrmPassive();
  const config = await loadConfig(configFile);
  if (!('module' in config)) return new Workspace(config);

  if (!config.module)
    throw invalidOption('The option module is undefined. Check the name that the configuration imports.');
  rejectUnknownOptions('A configuration with a module', config, [
    'module',
    'dataSourceTokens',
    'dataSources',
    'sources',
  ]);
  // Nest is loaded only for a configuration that has a module.
  const { partsOfModule } = await import('./nest-module.js');
  const { encrypter, dataSources } = await partsOfModule(config.module, toArray(config.dataSourceTokens));
  const all = new Set([...dataSources, ...toArray(config.dataSources)]);
  return new Workspace({ ...config, dataSources: [...all] }, encrypter);
}
