import type { EventEmitter } from 'node:events';
import { invalidOption } from '../../core/spi';
import { isTextOrBytes } from '../../support/values';
import { FAILURE_EVENT, logUnsent, type Pushes, pushesOf } from './pushes';

/** A `WebSocket` of the package ws. */
export interface WebSocketLike {
  send(data: string): void;
}

type Send = (data: unknown, ...optionsAndCallback: unknown[]) => void;

export interface WsServer extends EventEmitter {
  readonly clients?: Set<{ send: Send }>;
}

/** Each protected socket's own `send`. */
const rawSends = new WeakMap<object, Send>();

export function isWsServer(server: object): server is WsServer {
  return 'handleUpgrade' in server && 'shouldHandle' in server;
}

/** Sends a message as JSON to a socket of a gateway on the package ws, under that gateway's interceptors. */
export async function pushTo(socket: WebSocketLike, message: unknown): Promise<void> {
  const [pushes, send] = [pushesOf.get(socket), rawSends.get(socket)];
  if (!pushes || !send) {
    throw invalidOption(
      'pushTo needs a socket of a gateway on ws, with EncryptInterceptor or RedactInterceptor on its class. With socket.io, use emit.',
    );
  }
  await pushes.push(message, (protectedMessage) => send(JSON.stringify(protectedMessage)));
}

/** `send` takes only text and bytes, in which nothing can be protected. So it refuses JSON that holds clear data. */
export function protectWsServer(server: WsServer, pushes: Pushes): void {
  const protectSocket = (socket: { send: Send }): void => {
    const send = socket.send.bind(socket);
    rawSends.set(socket, send);
    pushesOf.set(socket, pushes);
    socket.send = (data, ...rest): void => {
      try {
        if (isTextOrBytes(data) && !pushes.isProtectedReply && !isFailure(data))
          pushes.requireNothingClearIn(data);
      } catch (error) {
        // A throw would end a loop over all clients, or the process. ws too gives its failures to the callback.
        logUnsent(error);
        const callback = rest.find((argument) => typeof argument === 'function');
        if (callback) process.nextTick(callback, error);
        return;
      }
      void pushes.inTurn(() => send(data, ...rest));
    };
  };
  server.clients?.forEach(protectSocket);
  server.prependListener('connection', protectSocket);
}

function isFailure(data: string | Uint8Array): boolean {
  return typeof data === 'string' && data.startsWith(`{"event":"${FAILURE_EVENT}"`);
}
