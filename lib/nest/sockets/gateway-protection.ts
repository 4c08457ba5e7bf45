import { Inject, Injectable } from '@nestjs/common';
import { ApplicationConfig, DiscoveryService, ExternalContextCreator } from '@nestjs/core';
import { ConfigurationException, ErrorCode } from '../../core';
import { missingPeer } from '../../core/spi';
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

/** Extends encryption and redaction, on a gateway's class or global, to all that its server sends. */
@Injectable()
export class GatewayProtection {
  private readonly pushes = new Map<object, Pushes>();

  constructor(
    @Inject(DiscoveryService) discovery: DiscoveryService,
    @Inject(ApplicationConfig) private readonly config: ApplicationConfig,
    @Inject(ExternalContextCreator) private readonly contextCreator: ExternalContextCreator,
  ) {
    const hasGateway = discovery
      .getProviders()
      .some(({ metatype }) => metatype && Reflect.hasMetadata('websockets:is_gateway', metatype));
    if (!hasGateway) return;
    protections.set(config, this);
    watchGateways();
  }

  protect(gateway: object, server: object): void {
    const global = this.config.getGlobalInterceptors();
    for (const interceptor of declaredInterceptors(this.contextCreator, gateway)) {
      const protector = protectorOf(interceptor) as Protector;
      if (!protector.conceals) continue;
      this.pushesOf(server, gateway, protector).add(protector, global.includes(interceptor));
      markProtected(gateway);
      markProtected(server);
    }
  }

  private pushesOf(server: object, gateway: object, protector: Protector): Pushes {
    const namespace = namespaceOf(server);
    const known = this.pushes.get(namespace ?? server);
    if (known) return known;
    const pushes = new Pushes(protector);
    if (namespace) protectNamespace(namespace, pushes);
    else if (isWsServer(server)) protectWsServer(server, pushes);
    else throw unknownServer(gateway, protector);
    this.pushes.set(namespace ?? server, pushes);
    return pushes;
  }
}

function watchGateways(): void {
  replace(
    loadWebSocketsController(),
    'assignServerToProperties',
    protections,
    (original) =>
      function (gateway, server): unknown {
        protections.get((this as { config: object }).config)?.protect(gateway as object, server as object);
        return original.call(this, gateway, server);
      },
  );
}

function loadWebSocketsController(): { name: string; prototype: object } {
  try {
    const loaded = require('@nestjs/websockets/web-sockets-controller.js') as {
      WebSocketsController: () => void;
    };
    return loaded.WebSocketsController;
  } catch (error) {
    throw missingPeer('@nestjs/websockets', 'With a gateway, GdprModule', error);
  }
}

function unknownServer(gateway: object, { name }: Protector): ConfigurationException {
  return new ConfigurationException(
    ErrorCode.UnsupportedFramework,
    `${typeNameOf(gateway)} has a server that is neither of socket.io nor of ws, so ${name} cannot protect its pushes. Put the interceptor on the handlers instead, and protect pushes with a FieldEncrypter.`,
  );
}
