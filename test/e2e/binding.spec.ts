import { All, UseGuards } from '@nestjs/common';
import { createHash } from 'node:crypto';
import { connect } from 'node:http2';
import { SecureClient, TokenGuard, TokenVerifier } from 'nestjs-secure-socket';
import { COMBINATIONS, payments, route, START, startApp, useRedis } from '../support/app';
import { closeAfter } from '../support/cleanup';
import { claimsAt, craftJwt, newSecret } from '../support/keys';

const redis = useRedis();
const controllers = [route(All(':name'), UseGuards(TokenGuard))];
const json = (body, method = 'PUT') => ({ method, body, headers: { 'content-type': 'application/json' } });

describe.each(COMBINATIONS)('request binding on the %s store and %s', (store, adapter) => {
  async function start(setup = {}, extra = {}) {
    const { options, ...rest } = payments();
    return {
      ...rest,
      ...(await startApp(
        { ...options, ...redis.on(store), ...extra },
        { adapter, controllers, rawBody: true, ...setup },
      )),
    };
  }

  it('refuses another method, path, query or body, and leaves the token for its own request', async () => {
    const { result, token } = await start();
    const bound = token('core', { method: 'put', path: '/a?x=1', body: '{"n":1}' });
    const others = [
      ['/a?x=1', json('{"n":1}', 'POST')],
      ['/b?x=1', json('{"n":1}')],
      ['/a?x=2', json('{"n":1}')],
      ['/a', json('{"n":1}')],
      ['/a?x=1', json('{"n": 1}')],
      ['/a?x=1', { method: 'PUT' }],
    ];
    for (const [path, init] of others) expect(await result(path, bound, init)).toBe('invalid_token');
    expect([
      await result('/a?x=1', bound, json('{"n":1}')),
      await result('/a?x=1', bound, json('{"n":1}')),
    ]).toEqual([200, 'used_token']);
  });

  it('is mandatory under requireBinding, and takes the documented claims', async () => {
    const secret = newSecret();
    const { result } = await start({}, { allowedServices: { core: { secret, requireBinding: true } } });
    const hash = (text) => createHash('sha256').update(text).digest('base64url');
    expect(await result('/a', craftJwt(claimsAt(START), secret))).toBe('invalid_token');
    expect(
      await result(
        '/a?b=%20',
        craftJwt(claimsAt(START, { htm: 'GET', pth: hash('/a?b=%20'), bsh: hash('') }), secret),
      ),
    ).toBe(200);
  });

  it('says so, and refuses, when rawBody is needed and off', async () => {
    const { result, token, logs } = await start({ rawBody: false });
    expect(await result('/a', token('core', { method: 'GET', path: '/a' }))).toBe(200);
    for (const body of ['{}', ''])
      expect(await result('/a', token('core', { method: 'PUT', path: '/a', body }), json('{}'))).toBe(
        'invalid_token',
      );
    expect(logs.filter((line) => /^warn.*rawBody: true/.test(line))).toHaveLength(1);
  });

  it('is made by SecureClient with bindRequest, under a global prefix', async () => {
    const { url, callerOptions } = await start({ configure: (app) => app.setGlobalPrefix('api') });
    const client = new SecureClient({
      ...callerOptions(),
      targets: { payments: { baseUrl: `${url}/api/`, bindRequest: true } },
    });
    for (const init of [
      undefined,
      json('{"é":1}'),
      { method: 'PUT', body: new URLSearchParams({ a: 'b c' }) },
    ]) {
      expect((await client.fetch('payments', '/é x?q=a b#part', init)).status).toBe(200);
    }
    await expect(
      client.fetch('payments', '/a', { method: 'PUT', body: new Blob(['x']).stream() }),
    ).rejects.toThrow(/cannot be a stream/);
  });

  it('is checked by TokenVerifier against the request that it is given', async () => {
    const { app, token } = await start();
    const request = { method: 'GET', path: '/a' };
    const bound = token('core', request);
    expect([
      await app.get(TokenVerifier).isValid(bound),
      await app.get(TokenVerifier).isValid(bound, request),
    ]).toEqual([false, true]);
  });
});

it('does not take an unannounced HTTP/2 body for an empty one', async () => {
  const { options, token } = payments();
  const { url } = await startApp(
    { ...options, redis: false },
    { adapter: 'fastify', adapterOptions: { http2: true }, controllers },
  );
  const session = closeAfter(connect(url));
  const send = (body?) =>
    new Promise((resolve) => {
      const headers = {
        ':method': 'PUT',
        ':path': '/a',
        'secure-token': token('core', { method: 'PUT', path: '/a' }),
      };
      const stream = session.request(
        { ...headers, ...(body && { 'content-type': 'application/json' }) },
        { endStream: !body },
      );
      stream.on('response', (response) => resolve(response[':status'])).resume();
      if (body) stream.end(body);
    });
  expect([await send(), await send('{"n":1}')]).toEqual([200, 401]);
});
