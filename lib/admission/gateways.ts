import { Injectable, type OnModuleInit, type Type } from '@nestjs/common';
import { DiscoveryService } from '@nestjs/core';
import { invalid } from '../options/readers';
import { Settings } from '../options/settings';
import { guardHandshakes } from '../transports/handshake';
import { Admission } from './admission';
import { NEST, roleOf } from './metadata';
import { compilePolicy, type Policy, type Route } from './policy';
import { Routes } from './routes';
import { sessions, Visit } from './visit';

const SERVER = 'secureSocketServer';

const isGateway = (type: unknown): type is Type =>
  typeof type === 'function' && Reflect.hasMetadata(NEST.gateway, type);

/** Nest runs guards for messages only. This checks the token, and uses it up, when a client connects. */
@Injectable()
export class Gateways implements OnModuleInit {
  constructor(
    private readonly settings: Settings,
    private readonly routes: Routes,
    private readonly admission: Admission,
    private readonly discovery: DiscoveryService,
  ) {
    // What @WebSocketServer() does to a property, which is how Nest hands out a gateway's server.
    for (const { metatype } of discovery.getProviders()) {
      if (!isGateway(metatype)) continue;
      Reflect.set(metatype.prototype as object, SERVER, null);
      Reflect.defineMetadata(NEST.gatewayServer, true, metatype.prototype as object, SERVER);
    }
  }

  onModuleInit(): void {
    const gatewaysByServer = new Map<object, Type[]>();
    for (const { metatype, instance } of this.discovery.getProviders()) {
      const server = isGateway(metatype) && (instance as Record<string, object | null> | undefined)?.[SERVER];
      if (server) gatewaysByServer.set(server, [...(gatewaysByServer.get(server) ?? []), metatype]);
    }
    for (const [server, gateways] of gatewaysByServer) this.guard(server, gateways);
  }

  private guard(server: object, gateways: readonly Type[]): void {
    const routes = gateways.flatMap((type) => this.routesOf(type));
    const closed = routes.filter((route) => compilePolicy(route, this.settings).token === 'required');
    if (closed.length === 0) return;

    // If some message needs no token, a client may connect without one, and the rest need guards of their own.
    const optional = closed.length < routes.length;
    const exposed = optional && closed.find(({ guards }) => !guards.some(roleOf));
    if (exposed)
      invalid(
        exposed.name,
        'relies on a global TokenGuard, which Nest may skip. Add @UseGuards(TokenGuard).',
      );

    const sendOnly = optional && closed.find(({ levels }) => gateways.includes(levels[0] as Type));
    if (sendOnly)
      invalid(
        sendOnly.name,
        'only sends, and shares its server with messages that need no token. Give it a namespace or a path of its own.',
      );

    const policy: Policy = {
      route: `${gateways[0]!.name}.handshake`,
      token: 'required',
      limits: [],
      chargeAtCheck: 0,
    };
    const obstacle = guardHandshakes(server, {
      admit: async (exchange) => {
        if (optional && !exchange.token(this.settings.headerName)) return;
        await this.admission.admit(new Visit(policy, exchange));
      },
      carryOver: (admitted, client) => {
        const session = sessions.get(admitted);
        if (session) sessions.set(client, session);
      },
    });
    if (obstacle) invalid(closed[0]!.name, `requires a token, but ${obstacle}.`);
  }

  /** A gateway with no handlers only sends, and the rules of its class are those of the connection. */
  private routesOf(type: Type): Route[] {
    const handlers = this.routes.methodsOf(type).filter(({ kind }) => kind === 'message');
    return handlers.length > 0
      ? handlers.map(({ handler }) => this.routes.describe(type, handler))
      : [this.routes.describe(type)];
  }
}
