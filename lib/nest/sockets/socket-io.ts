import type { EventEmitter } from 'node:events';
import { isObject } from '../../support/values';
import { unsupportedNest } from '../enhancers/seam';
import { type Pushes, pushesOf } from './pushes';

// Whichever way a program takes to a socket, a packet leaves through the socket's `packet` or through a broadcast of
// its namespace's adapter.

interface Packet {
  data?: unknown;
}

type Send = (packet: Packet, ...rest: unknown[]) => unknown;

export interface Namespace extends EventEmitter {
  adapter: object;
  readonly server: EventEmitter;
  readonly sockets: Map<string, object>;
  /** The namespaces that have been made from a regular expression or a function. */
  readonly children?: Set<Namespace>;
}

/** The namespace that a gateway's server stands for, if that is of socket.io. */
export function namespaceOf(server: object): Namespace | undefined {
  const namespace: unknown = 'of' in server && 'sockets' in server ? server.sockets : server;
  return isObject(namespace) && 'adapter' in namespace && 'sockets' in namespace
    ? (namespace as Namespace)
    : undefined;
}

export function protectNamespace(namespace: Namespace, pushes: Pushes): void {
  const { children } = namespace;
  if (children) {
    for (const child of children) protectNamespace(child, pushes);
    namespace.server.on(
      'new_namespace',
      (made: Namespace) => children.has(made) && protectNamespace(made, pushes),
    );
    return;
  }
  protectAdapterOf(namespace, pushes);
  const protectSocket = (socket: object): void => {
    protectMethod(socket, 'packet', pushes);
    pushesOf.set(socket, pushes);
  };
  namespace.sockets.forEach(protectSocket);
  namespace.prependListener('connect', protectSocket);
}

/** A program may put in another adapter later, such as the one for Redis. */
function protectAdapterOf(namespace: Namespace, pushes: Pushes): void {
  const protect = (adapter: object): object => {
    for (const method of ['broadcast', 'broadcastWithAck']) protectMethod(adapter, method, pushes);
    return adapter;
  };
  let current = protect(namespace.adapter);
  Object.defineProperty(namespace, 'adapter', {
    get: () => current,
    set: (adapter: object) => (current = protect(adapter)),
  });
}

function protectMethod(target: object, name: string, pushes: Pushes): void {
  const original: unknown = Reflect.get(target, name);
  if (typeof original !== 'function')
    throw unsupportedNest(`socket.io adapter, which has no method ${name},`);
  const send: Send = (packet, ...rest) =>
    void pushes.push(packet.data, (data) => {
      // The packet is socket.io's own, which looks for its id afterwards.
      if (data !== packet.data) packet.data = data;
      original.call(target, packet, ...rest);
    });
  Reflect.set(target, name, send);
}
