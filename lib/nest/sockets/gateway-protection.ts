import {
  Inject,
  Injectable,
  Logger,
  type NestInterceptor,
  type OnApplicationBootstrap,
} from '@nestjs/common';
import { ApplicationConfig, DiscoveryService, ExternalContextCreator, HttpAdapterHost } from '@nestjs/core';
import { ConfigurationException, ErrorCode } from '../../core';
import { markProtected } from '../../support/protection-marks';
import { typeNameOf } from '../../support/values';
import { declaredInterceptors } from '../enhancers/declared';
import { type Protector, protectorOf } from '../enhancers/protector';
import { replace } from '../enhancers/seam';
import { Pushes } from './pushes';
import { namespaceOf, protectNamespace } from './socket-io';
import { isWsServer, protectWsServer } from './ws';

// The entry to this folder. Interceptors see only what a gateway's handlers return. To reach what it pushes, its
// server is changed in place, at the moment when Nest gives it to the gateway.

/** By the configuration of their application, which is how Nest's controller knows it. */
const protections = new WeakMap<object, GatewayProtection>();

const gatewaysWithClearPushes = new WeakSet<object>();

/** True for a gateway whose server a global interceptor could not reach. */
export function hasClearPushes(gateway: object): boolean {
  return gatewaysWithClearPushes.has(gateway);
}

/** Extends encryption and redaction, on a gateway's class or global, to all that its server sends. */
@Injectable()
export class GatewayProtection implements OnApplicationBootstrap {
  private readonly pushes = new Map<object, Pushes>();
  private readonly connected = new Set<object>();
  private readonly isWatching: boolean;

  constructor(
    @Inject(DiscoveryService) private readonly discovery: DiscoveryService,
    @Inject(ApplicationConfig) private readonly config: ApplicationConfig,
    @Inject(ExternalContextCreator) private readonly contextCreator: ExternalContextCreator,
    @Inject(HttpAdapterHost) private readonly http: HttpAdapterHost,
  ) {
    protections.set(config, this);
    this.isWatching = this.gateways.length > 0 && watchGateways();
  }

  /** A bundle may hold one copy of @nestjs/websockets while Nest runs another. */
  onApplicationBootstrap(): void {
    // Without HTTP, Nest may connect the gateways later, or never.
    const mustBeConnected = !this.isWatching || Boolean(this.http.httpAdapter && this.config.getIoAdapter());
    if (!mustBeConnected) return;
    for (const gateway of this.gateways) {
      if (!gateway || this.connected.has(gateway) || this.concealingOf(gateway).length === 0) continue;
      this.giveUp(
        gateway,
        `The server of ${typeNameOf(gateway)} was not found, so its pushes cannot be protected. Use Nest 11 or 12, and in a bundle keep @nestjs/websockets wholly inside or wholly outside.`,
      );
    }
  }

  protect(gateway: object, server: object): void {
    this.connected.add(gateway);
    for (const interceptor of this.concealingOf(gateway)) {
      const protector = protectorOf(interceptor) as Protector;
      const pushes = this.pushesOf(server, protector);
      if (!pushes) return this.giveUp(gateway, unknownServer(gateway, protector));
      pushes.add(protector, this.isGlobal(interceptor));
      markProtected(gateway);
      markProtected(server);
    }
  }

  /** An interceptor on the class asks for protected pushes. A global one may be meant for routes, so the start goes on. */
  private giveUp(gateway: object, reason: string): void {
    if (!this.concealingOf(gateway).every((interceptor) => this.isGlobal(interceptor)))
      throw new ConfigurationException(ErrorCode.UnsupportedFramework, reason);
    gatewaysWithClearPushes.add(gateway);
    new Logger('GdprGateway').warn(reason);
  }

  private isGlobal(interceptor: NestInterceptor): boolean {
    return this.config.getGlobalInterceptors().includes(interceptor);
  }

  private get gateways(): (object | undefined)[] {
    return this.discovery
      .getProviders()
      .filter(({ metatype }) => metatype && Reflect.hasMetadata('websockets:is_gateway', metatype))
      .map(({ instance }) => instance as object | undefined);
  }

  private concealingOf(gateway: object): NestInterceptor[] {
    return declaredInterceptors(this.contextCreator, gateway).filter((one) => protectorOf(one)?.conceals);
  }

  private pushesOf(server: object, protector: Protector): Pushes | undefined {
    const namespace = namespaceOf(server);
    const known = this.pushes.get(namespace ?? server);
    if (known) return known;
    const pushes = new Pushes(protector);
    if (namespace) protectNamespace(namespace, pushes);
    else if (isWsServer(server)) protectWsServer(server, pushes);
    else return undefined;
    this.pushes.set(namespace ?? server, pushes);
    return pushes;
  }
}

/** False if Nest is not as expected. That matters only to a gateway that has one of the interceptors. */
function watchGateways(): boolean {
  try {
    const { WebSocketsController } = require('@nestjs/websockets/web-sockets-controller.js') as {
      WebSocketsController: () => void;
    };
    replace(
      WebSocketsController,
      'assignServerToProperties',
      protections,
      (original) =>
        function (gateway, server): unknown {
          protections.get((this as { config: object }).config)?.protect(gateway as object, server as object);
          return original.call(this, gateway, server);
        },
    );
    return true;
  } catch {
    return false;
  }
}

function unknownServer(gateway: object, { name }: Protector): string {
  return `${typeNameOf(gateway)} has a server that is neither of socket.io nor of ws, so ${name} cannot protect its pushes. Put the interceptor on the handlers instead, and protect pushes with a FieldEncrypter.`;
}
