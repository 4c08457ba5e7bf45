import { Logger, type Type } from '@nestjs/common';
import { ApplicationConfig, MetadataScanner, NestContainer } from '@nestjs/core';
import { Injector } from '@nestjs/core/injector/injector';
import type { InstanceWrapper } from '@nestjs/core/injector/instance-wrapper';
import { NoopGraphInspector } from '@nestjs/core/inspector/noop-graph-inspector';
import { DependenciesScanner } from '@nestjs/core/scanner';
import type { DataSource } from 'typeorm';
import { FieldEncrypter } from '../../core';
import { invalidOption } from '../../core/spi';
import { isDataSource, isDataSourceClass } from '../../typeorm/integration';

/** How `TypeOrmModule` names a data source, and how Nest's guide to custom providers does. */
const DATA_SOURCE_TOKEN = /data[_ -]?source$/i;

/**
 * Takes the encrypter and the data sources out of an application, without starting it. Only they and what they inject
 * are made, and no lifecycle hook is called, so nothing listens, consumes or runs on a timer.
 */
export async function partsOfModule(
  root: unknown,
  tokens: readonly unknown[],
): Promise<{ encrypter: FieldEncrypter; dataSources: DataSource[] }> {
  Logger.overrideLogger(['error']);
  const providers = await providersOf(root);
  const injector = new Injector();
  for (const provider of providers)
    if (provider.host) injector.loadPrototype(provider, provider.host.providers);
  const instanceOf = async (provider: InstanceWrapper): Promise<unknown> => {
    if (provider.host) await injector.loadProvider(provider, provider.host);
    return provider.instance;
  };

  const ofEncrypter = providers.filter(({ token }) => token === FieldEncrypter);
  if (ofEncrypter.length !== 1)
    throw invalidOption(
      'The module must import GdprModule.forRoot() once, from the same copy of nestjs-gdpr as the command.',
    );
  const encrypter = (await instanceOf(ofEncrypter[0])) as FieldEncrypter;

  const dataSources = new Set<DataSource>();
  for (const provider of providers.filter((candidate) => mayBeDataSource(candidate, tokens))) {
    const instance = await instanceOf(provider);
    if (isDataSource(instance)) dataSources.add(instance);
  }
  if (
    !tokens.every((wanted) =>
      providers.some(({ token, instance }) => token === wanted && isDataSource(instance)),
    )
  )
    throw invalidOption(
      'dataSourceTokens names something that is no DataSource among the providers of the module.',
    );
  return { encrypter, dataSources: [...dataSources] };
}

async function providersOf(root: unknown): Promise<InstanceWrapper[]> {
  const config = new ApplicationConfig();
  const container = new NestContainer(config);
  await new DependenciesScanner(container, new MetadataScanner(), NoopGraphInspector, config).scan(
    root as Type,
  );
  return [...container.getModules().values()].flatMap((module) => [...module.providers.values()]);
}

function mayBeDataSource({ token, instance }: InstanceWrapper, tokens: readonly unknown[]): boolean {
  const name = typeof token === 'symbol' ? token.description : token;
  return (
    tokens.includes(token) ||
    isDataSourceClass(token) ||
    isDataSource(instance) ||
    (typeof name === 'string' && DATA_SOURCE_TOKEN.test(name))
  );
}
