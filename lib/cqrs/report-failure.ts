import { Logger } from '@nestjs/common';
import { GdprException } from '../core';
import { typeNameOf } from '../support/values';
import type { EventFailure, EventProtectionOptions } from './event-options';

export async function reportFailure(
  failure: EventFailure,
  { onFailure }: EventProtectionOptions,
): Promise<void> {
  try {
    await (onFailure ?? logFailure)(failure);
  } catch (error) {
    logFailure(failure);
    new Logger('GdprEvents').error(`The onFailure handler threw a ${typeNameOf(error)}.`);
  }
}

function logFailure({ direction, events, error }: EventFailure): void {
  const names = [...new Set(events.map(typeNameOf))].join(', ');
  // Anyone else's message may quote the event.
  const why = error instanceof GdprException ? error.message : `A ${typeNameOf(error)} was thrown.`;
  new Logger('GdprEvents').error(
    `${events.length} ${direction} event(s) (${names}) were not delivered. ${why} Set events.onFailure to keep them.`,
  );
}
