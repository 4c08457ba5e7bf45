import { processWide } from '../../support/process-wide';

/** A client, queue, cache or publisher of an application. */
export interface WayOut {
  /** Its provider's token, or `Class.property` where a provider made it itself. */
  readonly name: string;
  readonly kind: string;
  readonly status: 'protected' | 'exempt' | 'unprotected';
  /** How to protect it. Only one that is unprotected has this. */
  readonly fix?: string;
}

/** The token of the provider that lists them. The command may come from another copy of this package. */
export const WAYS_OUT = Symbol.for('nestjs-gdpr.ways-out');

export interface WayOutLister {
  list(): WayOut[];
}

/** The command starts an application just for its list, and then `strict` must not stop it. */
export const listing = processWide('listing-ways-out', () => ({ isOnlyPurpose: false }));
