import { LoggerModule } from 'nestjs-pino';
import { RateLimit } from 'nestjs-secure-socket';
import { runExample } from '../docs/examples';
import { ADAPTERS, eventually, route, startPayments } from '../support/app';

it("keeps tokens out of nestjs-pino's log with the docs' line", async () => {
  const lines = [];
  const { forRoot } = LoggerModule;
  jest
    .spyOn(LoggerModule, 'forRoot')
    .mockImplementationOnce(({ pinoHttp }: any) =>
      forRoot.call(LoggerModule, { pinoHttp: [pinoHttp, { write: (line) => lines.push(line) }] }),
    );
  const { get, token } = await startPayments({
    imports: [runExample('docs/integrations.md', 'LoggerModule').logging],
  });
  const [own, bearer, dpop] = [token(), token(), token()];
  for (const path of ['/whoami', '/nowhere'])
    await get(path, own, { headers: { authorization: `DPoP ${bearer}`, dpop } });
  await eventually(() => expect(lines.map((line) => JSON.parse(line).res.statusCode)).toEqual([200, 404]));
  expect(JSON.parse(lines[1]).req.headers['secure-token']).toBe('[Redacted]');
  expect([own, bearer, dpop].filter((text) => lines.join().includes(text))).toEqual([]);
});

it.each(ADAPTERS)("exposes every header of a 429 with the docs' line, on %s", async (adapter) => {
  const origin = 'https://shop.example.com';
  const configure = (app) => runExample('docs/integrations.md', 'enableCors').allowBrowsers(app, origin);
  const { get } = await startPayments({
    adapter,
    configure,
    controllers: [route(RateLimit({ perMinute: 1 }))],
  });
  const send = (method) =>
    get('/', undefined, { method, headers: { origin, 'access-control-request-method': 'GET' } });
  expect([(await send('OPTIONS')).status, (await send('GET')).status]).toEqual([204, 200]);
  const { status, headers } = await send('GET');
  const sent = [...headers.keys()].filter((name) => /ratelimit|retry/.test(name));
  expect([status, headers.get('access-control-expose-headers').toLowerCase().split(/, */)]).toEqual([
    429,
    sent,
  ]);
});
