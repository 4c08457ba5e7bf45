import { ConfigurationException, ErrorCode } from '../../core';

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

/** It carries the whole list, so that `inventory` can show that of an application which does not start. */
export class UnprotectedWaysOut extends ConfigurationException {
  constructor(readonly waysOut: readonly WayOut[]) {
    const lines = waysOut.flatMap(({ name, kind, fix }) => (fix ? `- ${name} (${kind}): ${fix}` : []));
    const summary = 'The option strict found ways out that would carry personal data clear.';
    const otherwise = 'If one carries none, name it in strict: { exempt: [...] }.';
    super(ErrorCode.UnprotectedWayOut, [summary, ...lines, otherwise].join('\n'));
  }
}
