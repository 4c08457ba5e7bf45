// Optional peers are told by their methods, since a bundler may rename their classes and a workspace may load two copies.

import { hasMethods } from './replace-method';

export function isBullQueue(value: object): boolean {
  return hasMethods(value, 'add', 'addBulk', 'upsertJobScheduler');
}

export function isFlowProducer(value: object): boolean {
  return hasMethods(value, 'add', 'addBulk', 'getFlow');
}

export function isCache(value: object): boolean {
  return hasMethods(value, 'get', 'set', 'mget', 'mset', 'wrap', 'del');
}
