import { UseGuards } from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import { WsAdapter } from '@nestjs/platform-ws';
import { SubscribeMessage, WebSocketGateway } from '@nestjs/websockets';
import { AllowedServices, CallingService, RateLimit, SkipToken, TokenGuard } from 'nestjs-secure-socket';
import { io } from 'socket.io-client';
import { WebSocket } from 'ws';
import { payments, startApp, STORES, useRedis } from '../support/app';
import { closeAfter } from '../support/cleanup';

const redis = useRedis();
const reply = (data) => ({ event: 'reply', data });

/** Each resolves to a function that sends a message and gives the reply or the refusal's code, or else to a code. */
const CLIENTS = {
  'socket.io': (url, token, inAuth = false) =>
    new Promise<any>((resolve) => {
      const credentials = inAuth
        ? { auth: { token } }
        : { extraHeaders: token ? { 'Secure-Token': token } : {} };
      const socket = closeAfter(
        io(url, { ...credentials, transports: ['websocket'], reconnection: false, forceNew: true }),
      );
      let answer;
      socket.onAny((_, data) => answer(data.code ?? data));
      socket.on('connect_error', (error: any) => resolve(error.data.code));
      socket.on('connect', () =>
        resolve((event) => new Promise((done) => ((answer = done), socket.emit(event, {})))),
      );
    }),
  ws: (url, token) =>
    new Promise<any>((resolve) => {
      const socket = new WebSocket(url.replace('http', 'ws'), {
        headers: token ? { 'Secure-Token': token } : {},
      });
      closeAfter({ close: () => socket.terminate() });
      let answer;
      socket
        .on('error', () => {})
        .on('message', (text) => answer(JSON.parse(text).data.code ?? JSON.parse(text).data));
      socket.on('unexpected-response', (_, response) =>
        response.on('data', (body) => resolve(/"code":"(\w+)"/.exec(body)?.[1] ?? response.statusCode)),
      );
      socket.on('open', () =>
        resolve((event) => new Promise((done) => ((answer = done), socket.send(JSON.stringify({ event }))))),
      );
    }),
};

@WebSocketGateway()
@UseGuards(TokenGuard)
class Closed {
  connections = 0;
  handleConnection() {
    this.connections++;
  }
  @SubscribeMessage('caller') caller(@CallingService() service) {
    return reply(service);
  }
  @SubscribeMessage('scarce') @AllowedServices('core') @RateLimit({ perMinute: 1 }) scarce() {
    return reply('ok');
  }
}

@WebSocketGateway()
class Mixed {
  @SubscribeMessage('open') @SkipToken() @RateLimit({ perMinute: 1 }) open() {
    return reply('ok');
  }
  @SubscribeMessage('closed') @AllowedServices('core') closed() {
    return reply('ok');
  }
}

@WebSocketGateway()
class Undecorated {
  @SubscribeMessage('any') any() {
    return reply('ok');
  }
}

const globalGuard = { provide: APP_GUARD, useClass: TokenGuard };

async function start(kind, store, providers) {
  const { options, ...rest } = payments();
  const configure = (app) => kind === 'ws' && app.useWebSocketAdapter(new WsAdapter(app));
  const started = await startApp(
    { ...options, ...redis.on(store) },
    { providers, controllers: [], configure },
  );
  return { ...rest, ...started, connect: (token?, inAuth?) => CLIENTS[kind](started.url, token, inAuth) };
}

describe.each(Object.keys(CLIENTS).flatMap((kind) => STORES.map((store) => [kind, store])))(
  '%s on the %s store',
  (kind, store) => {
    it('uses the token up at connection, so a first message a minute later works', async () => {
      const { connect, token, clock, app } = await start(kind, store, [Closed]);
      const once = token();
      const send = await connect(once);
      expect([await connect(once), await connect(), await connect('a.b.c')]).toEqual([
        'used_token',
        'missing_token',
        'invalid_token',
      ]);
      clock.advance('1m');
      expect([await send('caller'), await send('caller'), app.get(Closed).connections]).toEqual([
        'core',
        'core',
        1,
      ]);
    });

    it('applies allow-lists and limits to each message', async () => {
      const { connect, token } = await start(kind, store, [Closed]);
      const [core, reports] = [await connect(token()), await connect(token('reports'))];
      expect([
        await core('scarce'),
        await core('scarce'),
        await reports('scarce'),
        await reports('caller'),
      ]).toEqual(['ok', 'rate_limit_exceeded', 'unauthorized_service', 'reports']);
    });

    it('lets a client with no token reach only the messages that need none', async () => {
      const { connect, token } = await start(kind, store, [Mixed]);
      const stranger = await connect();
      expect([await stranger('open'), await stranger('open'), await stranger('closed')]).toEqual([
        'ok',
        'rate_limit_exceeded',
        'missing_token',
      ]);
      expect(await (await connect(token()))('closed')).toBe('ok');
    });

    it('enforces a global TokenGuard at the door, or fails start-up where the door must stay open', async () => {
      const { connect, token, logs } = await start(kind, store, [Undecorated, globalGuard]);
      expect(logs).toEqual([
        expect.stringMatching(/^warn: Undecorated.any relies on a global TokenGuard.*unlimited/),
      ]);
      expect([await connect(), await (await connect(token()))('any')]).toEqual(['missing_token', 'ok']);
      await expect(start(kind, store, [Undecorated, Mixed, globalGuard])).rejects.toThrow(
        /Undecorated.any relies on a global TokenGuard/,
      );
    });
  },
);

it("reads socket.io's auth.token, in a namespace too", async () => {
  @WebSocketGateway({ namespace: 'feed' })
  @UseGuards(TokenGuard)
  class Feed {}
  const { url, token } = await start('socket.io', 'embedded', [Feed]);
  const connect = (sent) => CLIENTS['socket.io'](`${url}/feed`, sent, true);
  expect([await connect(undefined), await connect({}), typeof (await connect(token()))]).toEqual([
    'missing_token',
    'invalid_token',
    'function',
  ]);
});

it("keeps the app's own verifyClient, and leaves the token unused if that refuses", async () => {
  let welcome = false;
  @WebSocketGateway({ verifyClient: () => welcome })
  @UseGuards(TokenGuard)
  class Picky {}
  const { connect, token } = await start('ws', 'embedded', [Picky]);
  const once = token();
  expect(await connect(once)).toBe(401);
  welcome = true;
  expect(typeof (await connect(once))).toBe('function');
});

it('fails start-up where a connection could get past the handshake unchecked', async () => {
  @WebSocketGateway()
  @UseGuards(TokenGuard)
  class SendOnly {}
  @WebSocketGateway({ connectionStateRecovery: {} })
  class Recovering extends Closed {}
  await expect(start('socket.io', 'embedded', [SendOnly, Mixed])).rejects.toThrow(/SendOnly only sends/);
  await expect(start('socket.io', 'embedded', [Recovering])).rejects.toThrow(/skipMiddlewares: false/);
});
