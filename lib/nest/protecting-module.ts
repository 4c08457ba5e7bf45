import type { DynamicModule } from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import { FieldEncrypter } from '../core';
import { undefinedIfMissing } from '../support/missing-module';
import { isObject } from '../support/values';
import { setHookOrder } from './hook-order';

type Factory = (...args: unknown[]) => unknown;

/** How one integration protects the providers of another package's module. */
export interface ProviderProtection<Options> {
  /** Whether the provider is one that the other module makes with a factory. */
  hasToken(token: unknown): boolean;
  /** Calls the factory, and protects what it makes before anything can inject that. */
  make(factory: Factory, args: unknown[], encrypter: FieldEncrypter, options: Options): unknown;
  /** Is given every provider, before any other module's `onModuleInit`. It passes over what is not its own. */
  protect(instance: object, encrypter: FieldEncrypter, options: Options): void;
}

const OPTIONS = Symbol('options');

class Providers<Options> {
  private provide!: (settings: [FieldEncrypter, Options]) => void;
  private readonly settings = new Promise<[FieldEncrypter, Options]>((resolve) => (this.provide = resolve));

  constructor(
    private readonly modules: ModulesContainer,
    private readonly protection: ProviderProtection<Options>,
  ) {
    for (const wrapper of this.wrappers) {
      if (!wrapper.inject || !protection.hasToken(wrapper.token)) continue;
      const factory = wrapper.metatype as Factory;
      wrapper.metatype = async (...args: unknown[]): Promise<unknown> =>
        protection.make(factory, args, ...(await this.settings));
    }
  }

  start(encrypter: FieldEncrypter, options: Options): object {
    this.provide([encrypter, options]);
    return {
      onModuleInit: (): void => {
        for (const { instance } of this.wrappers)
          if (isObject(instance)) this.protection.protect(instance, encrypter, options);
      },
    };
  }

  private get wrappers(): { token: unknown; inject?: unknown; metatype: unknown; instance: unknown }[] {
    return [...this.modules.values()].flatMap(({ providers }) => [...providers.values()]);
  }
}

/** The module with options. Imported bare, it has none. */
export function withOptions<Module extends DynamicModule['module']>(
  module: Module,
  options: object,
): DynamicModule & { module: Module } {
  return { module, providers: [{ provide: OPTIONS, useValue: options }] };
}

/** Makes the class a Nest module, if Nest is installed. The entry point that exports it also serves programs without. */
export function defineProtectingModule<Options extends object>(
  module: DynamicModule['module'],
  protection: ProviderProtection<Partial<Options>>,
): void {
  let common: typeof import('@nestjs/common');
  let core: typeof import('@nestjs/core');
  try {
    common = require('@nestjs/common') as typeof common;
    core = require('@nestjs/core') as typeof core;
  } catch (error) {
    return undefinedIfMissing('@nestjs/', error);
  }
  const providers = [
    {
      // It waits for no other provider, and so runs before the factories that it wraps.
      provide: Providers,
      inject: [core.ModulesContainer],
      useFactory: (modules: ModulesContainer): Providers<Partial<Options>> => {
        setHookOrder(modules, module, 'outermost');
        return new Providers(modules, protection);
      },
    },
    {
      provide: Symbol('start'),
      inject: [Providers, FieldEncrypter, { token: OPTIONS, optional: true }],
      useFactory: (
        all: Providers<Partial<Options>>,
        encrypter: FieldEncrypter,
        options: Partial<Options> = {},
      ): object => all.start(encrypter, options),
    },
  ];
  common.Module({ providers })(module);
}
