import { getEventListeners, once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { SecureClient } from 'nestjs-secure-socket';
import { eventually, payments, startApp } from '../support/app';
import { closeAfter } from '../support/cleanup';
import { certificate } from '../support/files';
import { x25519 } from '../support/keys';

const { callerOptions } = payments(false);
const clientOf = (target) => new SecureClient({ ...callerOptions(), targets: { payments: target } });

/** Answers each request with the next of `answers`: `[status, headers]`, 'cut', 'stall' or 'hang'. After those, 200. */
async function scripted(answers = [], tls?) {
  const seen = [];
  const handle = async (request, response) => {
    const { method, url, headers } = request;
    seen.push({
      method,
      url,
      headers,
      token: headers['secure-token'],
      body: await text(request),
      at: performance.now(),
    });
    const answer = answers.shift() ?? [200];
    if (answer === 'cut') request.socket.destroy();
    else if (answer === 'stall') response.write('bo');
    else if (answer !== 'hang') response.writeHead(...answer).end('body');
  };
  const server: any = tls ? createTlsServer(tls, handle) : createServer(handle);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  closeAfter({ close: () => server.close().closeAllConnections() });
  const baseUrl = `${tls ? 'https' : 'http'}://127.0.0.1:${server.address().port}`;
  const fetchWith = (target, path, init?) => clientOf({ baseUrl, ...target }).fetch('payments', path, init);
  return { seen, baseUrl, fetchWith };
}

it('is injectable, and calls a guarded route', async () => {
  const receiver = await startApp({ ...payments(false).options, redis: false, headerName: 'Authorization' });
  const targets = { payments: { baseUrl: receiver.url, headerName: 'Authorization' } };
  const { app } = await startApp({ ...callerOptions(), targets, redis: false }, { controllers: [] });
  for (let i = 0; i < 2; i++)
    expect(await (await app.get(SecureClient).fetch('payments', '/whoami')).json()).toEqual({
      service: 'core',
    });
  await expect(app.get(SecureClient).fetch('constructor', '/')).rejects.toThrow(
    /target "constructor" is not in options.targets, which has: payments/,
  );
});

it('retries a 429 for any method, after Retry-After, with a new token and the same body', async () => {
  const { fetchWith, seen } = await scripted([[429, { 'retry-after': '1' }], [429]]);
  expect((await fetchWith({}, '/a', { method: 'POST', body: 'pay', headers: { 'x-id': '7' } })).status).toBe(
    200,
  );
  expect(seen.map(({ body, headers }) => [body, headers['x-id']])).toEqual(Array(3).fill(['pay', '7']));
  expect(new Set(seen.map(({ token }) => token)).size).toBe(3);
  expect(seen[1].at - seen[0].at).toBeGreaterThanOrEqual(1000);
});

it.each([
  ['a 429 whose wait outlasts the timeout', [[429, { 'retry-after': '11' }]], {}, {}, 429, 1],
  [
    'the same as a date',
    [[429, { 'retry-after': new Date(Date.now() + 3_600_000).toUTCString() }]],
    {},
    {},
    429,
    1,
  ],
  ['a 503 for GET', [[503], [503], [503]], {}, {}, 503, 3],
  ['a 503 with no retries', [[503]], { retries: 0 }, {}, 503, 1],
  ['a 503 for POST', [[503]], {}, { method: 'POST' }, 503, 1],
  ['a 500', [[500]], {}, {}, 500, 1],
  ['a cut for PUT', ['cut'], {}, { method: 'put', body: 'x' }, 200, 2],
  ['a cut for PATCH', ['cut'], {}, { method: 'PATCH' }, 'TypeError', 1],
  ['a 429 for a stream', [[429]], {}, { method: 'PUT', body: Readable.from([Buffer.from('x')]) }, 429, 1],
  [
    'a 307 for a stream',
    [[307, { location: '/b' }]],
    {},
    { method: 'PUT', body: new Blob(['x']).stream() },
    307,
    1,
  ],
  ['silence', ['hang'], { timeout: '500ms' }, {}, 'TimeoutError', 1],
  ['an aborted signal', [], {}, { signal: AbortSignal.abort() }, 'AbortError', 0],
  ["a redirect under redirect: 'manual'", [[302, { location: '/b' }]], {}, { redirect: 'manual' }, 302, 1],
  [
    "a redirect under redirect: 'error'",
    [[302, { location: '/b' }]],
    {},
    { redirect: 'error' },
    'TypeError',
    1,
  ],
  ['endless redirects', Array(9).fill([302, { location: '/a' }]), {}, {}, 'TypeError', 6],
])('handles %s', async (_, answers, target, init, result, attempts) => {
  const { fetchWith, seen } = await scripted(answers);
  expect(
    await fetchWith(target, '/a', init).then(
      ({ status }) => status,
      ({ name }) => name,
    ),
  ).toBe(result);
  expect(seen).toHaveLength(attempts);
});

it('follows redirects under the base URL as fetch does, with a new token each', async () => {
  const { fetchWith, seen } = await scripted([
    [307, { location: '/b' }],
    [303, { location: 'c' }],
  ]);
  expect((await fetchWith({}, '/a', { method: 'POST', body: 'pay' })).status).toBe(200);
  expect(seen.map(({ method, url, body }) => `${method} ${url} ${body}`)).toEqual([
    'POST /a pay',
    'POST /b pay',
    'GET /c ',
  ]);
  expect(new Set(seen.map(({ token }) => token)).size).toBe(3);
});

it('sends a token nowhere but under the base URL', async () => {
  const elsewhere = await scripted();
  const host = new URL(elsewhere.baseUrl).host;
  const { baseUrl, seen } = await scripted(
    [elsewhere.baseUrl, `//${host}/api`, '/other', '/api-two'].map((location) => [307, { location }]),
  );
  const client = clientOf({ baseUrl: `${baseUrl}/api` });
  for (let i = 0; i < 4; i++) expect((await client.fetch('payments', '/a')).status).toBe(307);
  for (const path of [
    elsewhere.baseUrl,
    ` ${elsewhere.baseUrl}`,
    `//${host}`,
    `/\\${host}`,
    `/\t/${host}`,
    '/../admin',
    '/%2e%2e/admin',
    new URL(elsewhere.baseUrl),
  ]) {
    await expect(client.fetch('payments', path as string)).rejects.toThrow(
      /must be a path under the target's baseUrl/,
    );
  }
  await clientOf({ baseUrl }).fetch('payments', `@${host}/a`);
  expect([elsewhere.seen.length, seen.length]).toEqual([0, 5]);
});

it('refuses plain http in production unless allowHttp is set', () => {
  const { NODE_ENV } = process.env;
  closeAfter({ close: () => Object.assign(process.env, { NODE_ENV }) });
  process.env.NODE_ENV = 'production';
  expect(() => clientOf({ baseUrl: 'http://127.0.0.1' })).toThrow(/targets.payments.baseUrl is plain http/);
  expect(clientOf({ baseUrl: 'http://127.0.0.1', allowHttp: true })).toBeInstanceOf(SecureClient);
});

it('trusts a private authority only where it is named', async () => {
  const { key, cert } = certificate();
  const { fetchWith } = await scripted([], { key, cert });
  expect(await (await fetchWith({ ca: cert }, '/')).text()).toBe('body');
  for (const ca of [undefined, certificate().cert]) {
    await expect(fetchWith({ ca, retries: 0 }, '/')).rejects.toMatchObject({
      cause: { code: 'DEPTH_ZERO_SELF_SIGNED_CERT' },
    });
  }
  expect(() => clientOf({ ca: '/etc/ca.pem' })).toThrow(/contents, not its path/);
});

it("sends a caller's Content-Length to a private authority's server, unless it is wrong", async () => {
  const { key, cert } = certificate();
  const { fetchWith, seen } = await scripted([], { key, cert });
  const post = (body, length) =>
    fetchWith({ ca: cert }, '/', { method: 'POST', body, headers: { 'Content-Length': length } });
  await post('päy', '4');
  await post(undefined, '7');
  await post(Readable.from([Buffer.from('pay')]), '3');
  await expect(post('päy', '3')).rejects.toThrow(/Content-Length does not match the body, which has 4 bytes/);
  expect(seen.map(({ body, headers }) => `${headers['content-length']} ${body}`)).toEqual([
    '4 päy',
    '0 ',
    '3 pay',
  ]);
});

it('keeps no timer and no listener once a call has finished, and times a body that has not', async () => {
  const timers = jest.spyOn(globalThis, 'setTimeout');
  closeAfter({ close: () => timers.mockRestore() });
  const { signal } = new AbortController();
  const { fetchWith } = await scripted([[200], [200], [204], 'cut', 'stall']);
  const call = (timeout = '77s') => fetchWith({ timeout, retries: 0 }, '/', { signal });
  await (await call()).text();
  await (await call()).body.cancel();
  await call();
  await expect(call()).rejects.toThrow('fetch failed');
  await expect(call('300ms').then((response) => response.text())).rejects.toMatchObject({
    name: 'TimeoutError',
  });
  const ours = timers.mock.results.filter((_, i) => timers.mock.calls[i][1] === 77_000);
  await eventually(
    () => expect(ours.map(({ value }) => value._destroyed)).toEqual([true, true, true, true]),
    1000,
  );
  expect(getEventListeners(signal, 'abort')).toEqual([]);
});

it("asks for the receiver's key when its own is X25519", () => {
  const options = { serviceName: 'core', privateKey: x25519().privateKey, targets: { payments: {} } };
  expect(() => new SecureClient(options)).toThrow(/payments needs the receiver's X25519 publicKey/);
});
