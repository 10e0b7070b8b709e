import { credentials, loadPackageDefinition, Metadata, status } from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import { Controller, Injectable, UseGuards } from '@nestjs/common';
import { APP_GUARD, ExternalContextCreator } from '@nestjs/core';
import {
  ClientProxyFactory,
  EventPattern,
  GrpcMethod,
  GrpcStreamCall,
  GrpcStreamMethod,
  MessagePattern,
  Payload,
  Transport,
} from '@nestjs/microservices';
import { join } from 'node:path';
import {
  AllowedServices,
  CallingService,
  RateLimit,
  RateLimitGuard,
  TokenGuard,
  TokenIssuer,
} from 'nestjs-secure-socket';
import { firstValueFrom, map, of, toArray } from 'rxjs';
import { runExample } from '../docs/examples';
import { eventually, payments, startApp, STORES, useRedis } from '../support/app';
import { closeAfter } from '../support/cleanup';
import { freePort } from '../support/redis-server';

const redis = useRedis();
const protoPath = join(__dirname, 'payments.proto');

async function startHybrid(store, microservice, setup, extra = {}) {
  const { options, ...rest } = payments();
  const configure = (app) => app.connectMicroservice(microservice).listen();
  return {
    ...rest,
    ...(await startApp({ ...options, ...redis.on(store), ...extra }, { ...setup, configure })),
  };
}

@Controller()
@UseGuards(TokenGuard)
class Grpc {
  @GrpcMethod('Payments') caller(@CallingService() text) {
    return { text };
  }
  @GrpcMethod('Payments')
  @AllowedServices('core')
  @RateLimit({ perMinute: 1, key: 'ip', name: 'scarce' })
  scarce() {
    return { text: 'ok' };
  }
  @GrpcStreamMethod('Payments') upload(texts) {
    return texts.pipe(
      toArray(),
      map((all: any[]) => ({ text: `${all.length} parts` })),
    );
  }
  @GrpcStreamCall('Payments') uploadRaw(call, done) {
    call.toArray().then((all) => done(null, { text: `${all.length} parts` }));
  }
  @GrpcMethod('Payments') watch(@CallingService() text) {
    return of({ text }, { text });
  }
}

@Controller()
class Messages {
  heard = [];
  @MessagePattern('caller') @UseGuards(TokenGuard) caller(@CallingService() service, @Payload() { amount }) {
    return `${service} ${amount}`;
  }
  @MessagePattern('scarce')
  @AllowedServices('core')
  @RateLimit({ perMinute: 1, key: 'ip', name: 'scarce' })
  scarce() {
    return 'ok';
  }
  @EventPattern('paid') @UseGuards(TokenGuard) first(@CallingService() service) {
    this.heard.push(service);
  }
  @EventPattern('paid') @UseGuards(TokenGuard) second(@CallingService() service) {
    this.heard.push(service);
  }
}

describe.each(STORES)('on the %s store', (store) => {
  async function startGrpc() {
    const url = `127.0.0.1:${await freePort()}`;
    const app = await startHybrid(
      store,
      { transport: Transport.GRPC, options: { url, package: 'payments', protoPath } },
      { controllers: [Grpc] },
    );
    const { Payments } = loadPackageDefinition(loadSync(protoPath)).payments as any;
    const client = closeAfter(
      new Payments(url, credentials.createInsecure(), { 'grpc.enable_http_proxy': 0 }),
    );
    const metadataOf = (token) => Metadata.fromHttp2Headers(token ? { 'secure-token': token } : {});
    const call = (method, token?) =>
      new Promise<any>((resolve) =>
        client[method]({}, metadataOf(token), (error, answer) => resolve(error ?? answer.text)),
      );
    return { ...app, grpcUrl: url, client, metadataOf, call };
  }

  it("the docs' interceptor gives each call of Nest's gRPC client a token", async () => {
    const { grpcUrl: url, callerOptions } = await startGrpc();
    const own = runExample('docs/transports.md', 'InterceptingCall').channelOptions(
      new TokenIssuer(callerOptions()),
    );
    const channelOptions = { ...own, 'grpc.enable_http_proxy': 0 };
    const options = { url, package: 'payments', protoPath, channelOptions };
    const client: any = closeAfter(ClientProxyFactory.create({ transport: Transport.GRPC, options }));
    const service = client.getService('Payments');
    const answers = [
      service.caller({}),
      service.caller({}),
      service.watch({}),
      service.upload(of({ text: 'a' })),
    ];
    expect(await Promise.all(answers.map(async (each) => (await firstValueFrom<any>(each)).text))).toEqual([
      'core',
      'core',
      'core',
      '1 parts',
    ]);
  });

  it('gRPC reads metadata and answers with its own status codes', async () => {
    const { call, token } = await startGrpc();
    const once = token();
    expect([await call('caller', once), await call('scarce', token())]).toEqual(['core', 'ok']);
    const refusals = [
      await call('caller'),
      await call('caller', once),
      await call('scarce', token('reports')),
      await call('scarce', token()),
    ];
    expect(
      refusals.map(({ code, metadata }) => [
        code,
        ...metadata.get('secure-socket-code'),
        ...metadata.get('retry-after'),
      ]),
    ).toEqual([
      [status.UNAUTHENTICATED, 'missing_token'],
      [status.UNAUTHENTICATED, 'used_token'],
      [status.PERMISSION_DENIED, 'unauthorized_service'],
      [status.RESOURCE_EXHAUSTED, 'rate_limit_exceeded', '60'],
    ]);
    expect((await call('caller', token('core', { method: 'GET', path: '/' }))).details).toMatch(
      /^invalid_token/,
    );
  });

  it.each(['upload', 'uploadRaw'])('gRPC streams take one token each: %s', async (method) => {
    const { client, metadataOf, token } = await startGrpc();
    const upload = (sent) =>
      new Promise((resolve) => {
        const stream = client[method](metadataOf(sent), (error, answer) =>
          resolve(error?.code ?? answer.text),
        );
        stream.write({});
        stream.end({});
      });
    const once = token();
    expect([await upload(once), await upload(once)]).toEqual(['2 parts', status.UNAUTHENTICATED]);
    expect(await client.watch({}, metadataOf(token())).toArray()).toEqual([
      { text: 'core' },
      { text: 'core' },
    ]);
  });

  async function startTcp(setup = {}, extra = {}) {
    const microservice = {
      transport: Transport.TCP,
      options: { host: '127.0.0.1', port: await freePort() },
    } as const;
    const app = await startHybrid(store, microservice, { controllers: [Messages], ...setup }, extra);
    const client = closeAfter(ClientProxyFactory.create(microservice));
    return {
      ...app,
      client,
      send: (pattern, payload) => firstValueFrom(client.send(pattern, payload)).catch((error) => error.code),
    };
  }

  it('TCP reads secureToken from the payload, in a hybrid app with no global guards', async () => {
    const { send, token } = await startTcp();
    const payload = { secureToken: token(), amount: 5 };
    expect([await send('caller', payload), await send('caller', payload)]).toEqual(['core 5', 'used_token']);
    for (const bad of [{}, 'text', 7, [], { getPeer: 1, metadata: {} }])
      expect(await send('caller', bad)).toBe('missing_token');
    expect(await send('caller', { secureToken: { length: 1 } })).toBe('invalid_token');
    const results = [];
    for (const caller of ['reports', 'core', 'core'])
      results.push(await send('scarce', { secureToken: token(caller) }));
    expect(results).toEqual(['unauthorized_service', 'ok', 'rate_limit_exceeded']);
  });

  it('one token covers every handler of an event', async () => {
    const { client, token, app } = await startTcp();
    client.emit('paid', { secureToken: token() });
    await eventually(() => expect(app.get(Messages).heard).toEqual(['core', 'core']));
  });

  it("takes a token from the docs' wrapper", async () => {
    const { send, token } = await startTcp({});
    const { withToken } = runExample('docs/transports.md', 'withToken');
    expect(await send('caller', withToken.tcp({ amount: 2 }, token()))).toBe('core 2');
  });

  it('extractToken finds a token elsewhere', async () => {
    const { send, token } = await startTcp({}, runExample('docs/transports.md', 'extractToken').options);
    expect(await send('caller', { meta: { auth: token() }, amount: 1 })).toBe('core 1');
  });

  it('holds a decorated handler to a global TokenGuard that Nest skips, and warns of the others', async () => {
    @Controller()
    class Hybrid {
      @MessagePattern('limited') @RateLimit({ perMinute: 9 }) limited() {}
      @MessagePattern('bare') bare() {}
    }
    const { send, logs } = await startTcp({
      controllers: [Hybrid],
      providers: [{ provide: APP_GUARD, useClass: TokenGuard }],
    });
    expect(await send('limited', {})).toBe('missing_token');
    expect(logs.filter((line) => line.startsWith('warn'))).toEqual([
      expect.stringMatching(/Hybrid.bare relies on a global TokenGuard/),
    ]);
  });
});

describe.each(['rmq', undefined, 'ws', 'rpc', 'graphql'])(
  'in a context of type %s with arguments of no known shape',
  (type) => {
    @Injectable()
    class Consumer {
      @UseGuards(TokenGuard) guarded() {
        return 'ran';
      }
      @UseGuards(RateLimitGuard) @RateLimit({ perMinute: 1 }) limited() {
        return 'ran';
      }
    }

    // As libraries for other brokers do, this has Nest wrap a method in its guards.
    async function start(extra = {}) {
      const { options, token } = payments();
      const { app } = await startApp(
        { ...options, redis: false, ...extra },
        { providers: [Consumer], controllers: [] },
      );
      const consumer = app.get(Consumer);
      const call = (name, ...args) =>
        app
          .get(ExternalContextCreator)
          .create(
            consumer,
            consumer[name],
            name,
            undefined,
            undefined,
            undefined,
            undefined,
            { guards: true },
            type,
          )(...args)
          .catch((error) => (error instanceof TypeError ? error : error.message));
      return { call, token };
    }

    it('TokenGuard refuses, limits count, and nothing throws a TypeError', async () => {
      const { call } = await start();
      for (const args of [[], [null], ['text', 1], [{}, {}, {}, {}]])
        expect(await call('guarded', ...args)).toBe('A token is required');
      expect([await call('limited'), await call('limited', null)]).toEqual(['ran', 'Rate limit exceeded']);
    });

    if (type !== 'ws') {
      it('extractToken admits a message once, even if the very same object comes again', async () => {
        const { call, token } = await start({ extractToken: (context) => context.getArgByIndex(0).auth });
        const message = { auth: token() };
        expect([await call('guarded', message), await call('guarded', message)]).toEqual([
          'ran',
          'The token has already been used',
        ]);
      });
    }
  },
);
