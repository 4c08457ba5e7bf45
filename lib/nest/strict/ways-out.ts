// The entry to this folder. It lists an application's ways out, for the option `strict` and for `inventory`.

import type { OnApplicationBootstrap } from '@nestjs/common';
import type { DiscoveryService, ExternalContextCreator } from '@nestjs/core';
import { ConfigurationException, ErrorCode } from '../../core';
import { invalidOption, rejectUnknownOptions } from '../../core/spi';
import { isMarkedProtected, originalBehind, wrapperCountOf } from '../../support/protection-marks';
import { isObject, isPlainObject } from '../../support/values';
import { declaredInterceptors } from '../enhancers/declared';
import { protectorOf } from '../enhancers/protector';
import type { GdprModuleOptions } from '../gdpr-options';
import { hasClearPushes } from '../sockets/gateway-protection';
import { GATEWAY, WORKER } from './kinds';
import { type Sighting, sightingsAmong } from './sightings';
import { listing, type WayOut, type WayOutLister } from './way-out';

const NO_ADAPTER = 'Nothing protects this kind. Encrypt what you give it, and then exempt it.';

export class WaysOut implements WayOutLister, OnApplicationBootstrap {
  private readonly exempt: readonly unknown[];

  constructor(
    private readonly discovery: DiscoveryService,
    private readonly contextCreator: ExternalContextCreator,
    private readonly strict: GdprModuleOptions['strict'],
    /** Nest runs no shutdown hook after a failed start. */
    private readonly shutDown: () => Promise<void>,
  ) {
    this.exempt = exemptionsIn(strict);
  }

  /** By now every provider has had its `onModuleInit`, where clients are often wrapped. */
  async onApplicationBootstrap(): Promise<void> {
    if (!this.strict || listing.isOnlyPurpose) return;
    const lines = this.list().flatMap(({ name, kind, fix }) => (fix ? `- ${name} (${kind}): ${fix}` : []));
    if (lines.length === 0) return;
    await this.shutDown().catch(() => undefined);
    throw new ConfigurationException(
      ErrorCode.UnprotectedWayOut,
      `The option strict found ways out that would carry personal data clear.\n${lines.join('\n')}\n` +
        'If one carries none, name it in strict: { exempt: [...] }.',
    );
  }

  list(): WayOut[] {
    const all = sightingsAmong([...this.discovery.getProviders(), ...this.discovery.getControllers()]);
    const cacheStores = new Set(
      all.flatMap(({ wayOut, kind }): unknown =>
        kind.name === 'cache' ? Reflect.get(wayOut, 'stores') : [],
      ),
    );
    const byOriginal = new Map<object, Sighting[]>();
    for (const sighting of all) {
      const original = originalBehind(sighting.wayOut);
      if (!cacheStores.has(original))
        byOriginal.set(original, [...(byOriginal.get(original) ?? []), sighting]);
    }
    return [...byOriginal]
      .flatMap(([original, sightings]) => this.describe(original, sightings))
      .sort((a, b) => a.name.localeCompare(b.name, 'en'));
  }

  private describe(original: object, sightings: readonly Sighting[]): WayOut[] {
    const [first] = sightings;
    if (!this.isProtected(original, sightings)) return [this.unprotected(first)];
    const bypasses = this.isExempt(first) ? [] : bypassesOf(original, sightings);
    return [
      { name: first.name, kind: first.kind.name, status: 'protected' },
      ...bypasses.map((sighting) => this.unprotected(sighting)),
    ];
  }

  private isProtected(original: object, sightings: readonly Sighting[]): boolean {
    const [{ kind }] = sightings;
    if (wrapperCountOf(original) > 0) return true;
    if (hasClearPushes(original)) return false;
    // An application context gives a gateway no server, and so no mark.
    if (kind === GATEWAY)
      return declaredInterceptors(this.contextCreator, original).some((one) => protectorOf(one)?.conceals);
    if (kind !== WORKER) return false;
    const processorAndHosts = [
      Reflect.get(original, 'processFn') as unknown,
      ...sightings.map(({ holder }) => holder),
    ];
    return processorAndHosts.some((part) => part && isMarkedProtected(part));
  }

  private unprotected(sighting: Sighting): WayOut {
    const { name, kind, wayOut } = sighting;
    if (this.isExempt(sighting)) return { name, kind: kind.name, status: 'exempt' };
    const fix = hasClearPushes(wayOut) ? undefined : kind.fix;
    return { name, kind: kind.name, status: 'unprotected', fix: fix ?? NO_ADAPTER };
  }

  private isExempt({ name, token, holder }: Sighting): boolean {
    return this.exempt.includes(name) || (!holder && this.exempt.includes(token));
  }
}

/** The providers that keep the bare client though another has wrapped it. */
function bypassesOf(original: object, sightings: readonly Sighting[]): Sighting[] {
  if (isMarkedProtected(original) || sightings[0].kind === WORKER) return [];
  const wrappers = sightings.filter(({ wayOut }) => wayOut !== original);
  const bare = sightings.filter(
    ({ wayOut, holder }) =>
      holder && wayOut === original && !wrappers.some((other) => other.holder === holder),
  );
  // A provider may keep only what it got from its wrapper, such as a gRPC service.
  const unseenWrappers = wrapperCountOf(original) - new Set(wrappers.map(({ wayOut }) => wayOut)).size;
  return new Set(bare.map(({ holder }) => holder)).size > unseenWrappers ? bare : [];
}

function exemptionsIn(strict: GdprModuleOptions['strict']): readonly unknown[] {
  if (strict === undefined || typeof strict === 'boolean') return [];
  if (isObject(strict)) rejectUnknownOptions('The option strict', strict, ['exempt']);
  const exempt: unknown = isPlainObject(strict) ? (strict.exempt ?? []) : undefined;
  if (Array.isArray(exempt)) return exempt;
  throw invalidOption(
    'The option strict must be true, false, or { exempt } with a list of names and tokens.',
  );
}
