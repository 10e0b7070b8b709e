import { Catch, Controller, Injectable, UseFilters, UseGuards } from '@nestjs/common';
import {
  ClientProxyFactory,
  Ctx,
  EventPattern,
  MessagePattern,
  Payload,
  Transport,
} from '@nestjs/microservices';
import { connect } from 'amqplib';
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { AllowedServices, RateLimit, TokenGuard, TokenIssuer } from 'nestjs-secure-socket';
import { firstValueFrom, of } from 'rxjs';
import { runExample } from '../docs/examples';
import { eventually, startPayments, startRedis } from '../support/app';
import { closeAfter } from '../support/cleanup';
import { RABBITMQ_URL } from './urls';

const { withToken, charge } = runExample('docs/transports.md', 'withToken');
const ack = (context) => context.getChannelRef().ack(context.getMessage());

@Injectable()
class Lenient {
  constructor(readonly tokens: TokenGuard) {}
  canActivate = (context) => Promise.resolve(this.tokens.canActivate(context)).catch(() => true);
}

/** A consumer with a prefetchCount of 2 and a dead-letter queue. `decorators` go on its event handler, and `sibling` on a second. */
async function start(
  decorators,
  { noAck = false, extra = {}, finish = ack, sibling = undefined, wildcards = false } = {},
) {
  const queue = `secure-socket-test-${randomUUID()}`;
  const channel = await closeAfter<any>(await connect(RABBITMQ_URL)).createChannel();
  const dead = [];
  await channel.assertQueue(`${queue}-dead`, { exclusive: true, durable: false });
  await channel.consume(
    `${queue}-dead`,
    ({ content }) => dead.push(JSON.parse(content).data.id ?? 'request'),
    { noAck: true },
  );
  closeAfter({ close: () => channel.deleteQueue(queue).then(() => channel.deleteExchange(queue)) });

  const handled = [];
  @Controller()
  class Consumer {
    @EventPattern('paid') paid(@Payload() { id }, @Ctx() context) {
      handled.push(id);
      if (!noAck) finish(context);
    }
    async second() {
      handled.push(await sleep(50, 'second'));
    }
    @MessagePattern('charge') @UseGuards(TokenGuard) @RateLimit({ perMinute: 1 }) charge(@Ctx() context) {
      ack(context);
      return 'charged';
    }
  }
  Reflect.decorate(
    decorators,
    Consumer.prototype,
    'paid',
    Object.getOwnPropertyDescriptor(Consumer.prototype, 'paid'),
  );

  const second = Object.getOwnPropertyDescriptor(Consumer.prototype, 'second');
  if (sibling) Reflect.decorate([EventPattern('paid'), ...sibling], Consumer.prototype, 'second', second);

  const queueOptions = { deadLetterExchange: '', deadLetterRoutingKey: `${queue}-dead` };
  const options = { urls: [RABBITMQ_URL], queue, queueOptions, wildcards };
  const configure = (app) =>
    app
      .connectMicroservice({ transport: Transport.RMQ, options: { ...options, noAck, prefetchCount: 2 } })
      .listen();
  const app = await startPayments({ controllers: [Consumer], configure }, extra);
  const client = closeAfter(ClientProxyFactory.create({ transport: Transport.RMQ, options }));
  const emit = (id, token = app.token()) =>
    firstValueFrom(client.emit('paid', withToken.rabbitMq({ id }, token)));
  const refusals = () => app.events.flatMap(({ code }) => code ?? []);

  /** The consumer is still there, and closing it puts nothing back in the queue. */
  async function expectAllSettled() {
    await emit('last');
    await eventually(() => expect(handled.at(-1)).toBe('last'), 5000);
    await app.close();
    expect((await channel.checkQueue(queue)).messageCount).toBe(0);
  }
  return { ...app, client, emit, handled, dead, refusals, expectAllSettled };
}

it('sends a 401 and a 403 to the dead-letter queue, and goes on consuming', async () => {
  const { emit, token, dead, handled, logs, expectAllSettled } = await start([AllowedServices('core')]);
  for (const [id, text] of Object.entries({ a: 'junk', b: '', c: token('reports') })) await emit(id, text);
  await eventually(() => expect(dead.sort()).toEqual(['a', 'b', 'c']));
  await expectAllSettled();
  expect(handled).toEqual(['last']);
  expect(logs).toContainEqual(expect.stringMatching(/^warn: .*dead-letter exchange/));
});

it('requeues a 429 after a pause, until it fits or its token is stale', async () => {
  const { emit, clock, token, handled, dead, refusals } = await start([
    UseGuards(TokenGuard),
    RateLimit({ perSecond: 1 }),
  ]);
  await emit('a');
  await eventually(() => expect(handled).toEqual(['a']));
  const sentAt = performance.now();
  await emit('b');
  await eventually(() => expect(refusals().length).toBeGreaterThan(1));
  expect(refusals().length).toBeLessThanOrEqual(1 + (performance.now() - sentAt) / 990);
  clock.advance('1s');
  await eventually(() => expect(handled).toEqual(['a', 'b']));

  const before = refusals().length;
  await emit('c', token());
  await eventually(() => expect(refusals().length).toBeGreaterThan(before));
  clock.advance('10s');
  await eventually(() => expect([dead, refusals().at(-1)]).toEqual([['c'], 'stale_token']));
});

it('requeues a 503 until Redis is back', async () => {
  const redis = await startRedis();
  const extra = { redis: redis.url, storeTimeout: '200ms' };
  const { emit, handled, dead, refusals } = await start([UseGuards(TokenGuard)], { extra });
  await redis.call('CONFIG', 'SET', 'maxmemory', '1');
  await emit('a');
  await eventually(() => expect(refusals()).toContain('store_unavailable'));
  await redis.call('CONFIG', 'SET', 'maxmemory', '0');
  await eventually(() => expect([handled, dead]).toEqual([['a'], []]));
});

it('does not requeue what can never fit, or what its sender has been told of', async () => {
  const { emit, client, callerOptions, dead } = await start([
    UseGuards(TokenGuard),
    RateLimit({ perMinute: 0 }),
  ]);
  await emit('never');
  const request = charge(client, new TokenIssuer(callerOptions()), 5);
  const send = () => firstValueFrom(request).catch(({ code }) => code);
  expect([await send(), await send()]).toEqual(['charged', 'rate_limit_exceeded']);
  await eventually(() => expect(dead.sort()).toEqual(['never', 'request']));
});

it.each<[string, (channel, message) => unknown, string[]]>([
  ['acks', (channel, message) => channel.ack(message), []],
  ['acks after a wait', (channel, message) => sleep(50).then(() => channel.ack(message)), []],
  ['acks everything', (channel) => channel.ackAll(), []],
  ['nacks', (channel, message) => channel.nack(message, false, false), ['a', 'b', 'c']],
  [
    'nacks once it has returned',
    (channel, message) => void sleep(50).then(() => channel.nack(message, false, false)),
    ['a', 'b', 'c'],
  ],
  ['only logs', () => undefined, ['a', 'b', 'c']],
])('settles a message once beside a filter that %s', async (_, settle, rejected) => {
  @Catch()
  class Filter {
    async catch(_error, host) {
      const context = host.switchToRpc().getContext();
      await settle(context.getChannelRef(), context.getMessage());
      return of(null);
    }
  }
  const { emit, dead, refusals, expectAllSettled } = await start([UseGuards(TokenGuard), UseFilters(Filter)]);
  for (const id of ['a', 'b', 'c']) await emit(id, 'junk');
  await eventually(() => expect(refusals()).toHaveLength(3));
  await sleep(200);
  await expectAllSettled();
  expect([dead.sort(), refusals().length]).toEqual([rejected, 3]);
});

it('leaves a held message alone once a later acknowledgement has covered it', async () => {
  const finish = (context) => context.getChannelRef().ack(context.getMessage(), true);
  const limit = RateLimit({
    perSecond: 1,
    cost: (context) => Number(context.getArgByIndex(0).id !== 'last'),
  });
  const { emit, token, handled, refusals, expectAllSettled } = await start([UseGuards(TokenGuard), limit], {
    finish,
  });
  await emit('a');
  await eventually(() => expect(handled).toEqual(['a']));
  await emit('held');
  await eventually(() => expect(refusals()).toHaveLength(1));
  await emit('b', token('reports'));
  await sleep(1300);
  await expectAllSettled();
  expect([handled, refusals()]).toEqual([['a', 'b', 'last'], ['rate_limit_exceeded']]);
});

it("leaves a message to its handler when the app's guard has let it in after all", async () => {
  const finish = (context) =>
    void (context.getMessage().content.includes('last') ? ack(context) : setTimeout(ack, 50, context));
  const { emit, dead, handled, expectAllSettled } = await start([UseGuards(Lenient)], { finish });
  await emit('a', 'junk');
  await sleep(200);
  await expectAllSettled();
  expect([handled, dead]).toEqual([['a', 'last'], []]);
});

it('settles nothing under noAck, where that would close the channel', async () => {
  const { emit, dead, refusals, expectAllSettled } = await start([UseGuards(TokenGuard)], { noAck: true });
  await emit('a', 'junk');
  await eventually(() => expect(refusals()).toHaveLength(1));
  await sleep(100);
  await expectAllSettled();
  expect(dead).toEqual([]);
});

it('works through an exchange with wildcards', async () => {
  const { emit, dead, expectAllSettled } = await start([UseGuards(TokenGuard)], { wildcards: true });
  await emit('a', 'junk');
  await eventually(() => expect(dead).toEqual(['a']));
  await expectAllSettled();
});

it.each([
  ['has no guard', []],
  ['has a guard that lets it in after all', [UseGuards(Lenient)]],
])('rejects a 429 once another handler, which %s, has run', async (_, sibling) => {
  const { emit, dead, handled } = await start([RateLimit({ perMinute: 1 })], { sibling });
  await emit('a', 'junk');
  await eventually(() => expect(handled).toEqual(['a', 'second']));
  await emit('b', 'junk');
  await eventually(() => expect([dead, handled]).toEqual([['b'], ['a', 'second', 'second']]));
});
