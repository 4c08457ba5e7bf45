import type { Type } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { listing, type WayOut, type WayOutLister, WAYS_OUT } from '../../nest/strict/way-out';

/** Starts the application without its servers, since its clients and queues exist only then, and stops it again. */
export async function waysOutOf(root: object): Promise<WayOut[]> {
  listing.isOnlyPurpose = true;
  const application = await NestFactory.createApplicationContext(root as Type, {
    logger: false,
    abortOnError: false,
  });
  try {
    return application.get<WayOutLister>(WAYS_OUT).list();
  } finally {
    await application.close();
  }
}
