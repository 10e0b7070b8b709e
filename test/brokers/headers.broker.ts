import { Controller, UseGuards } from '@nestjs/common';
import {
  ClientProxyFactory,
  EventPattern,
  MessagePattern,
  NatsRecordBuilder,
  Payload,
  Transport,
} from '@nestjs/microservices';
import { headers } from 'nats';
import { randomUUID } from 'node:crypto';
import { AllowedServices, CallingService, RateLimit, TokenGuard } from 'nestjs-secure-socket';
import { createTestKit } from 'nestjs-secure-socket/testing';
import { firstValueFrom } from 'rxjs';
import { runExample } from '../docs/examples';
import { eventually, startApp } from '../support/app';
import { closeAfter } from '../support/cleanup';
import { MQTT_URL, NATS_URL, RABBITMQ_URL } from './urls';

const { withToken } = runExample('docs/transports.md', 'withToken');

const BROKERS = {
  rabbitMq: (queue) => ({
    transport: Transport.RMQ,
    options: { urls: [RABBITMQ_URL], queue, queueOptions: { autoDelete: true } },
  }),
  nats: () => ({ transport: Transport.NATS, options: { servers: [NATS_URL] } }),
  mqtt: () => ({ transport: Transport.MQTT, options: { url: MQTT_URL, protocolVersion: 5 } }),
};

async function start(broker, extra?) {
  const name = `secure-socket-test-${randomUUID()}`;
  const heard = [];
  @Controller()
  @UseGuards(TokenGuard)
  class Consumer {
    @MessagePattern(`${name}-charge`)
    @AllowedServices('core')
    @RateLimit({ perMinute: 3 })
    charge(@CallingService() service, @Payload() { amount }) {
      return `${service} ${amount}`;
    }
    @EventPattern(`${name}-paid`) paid(@CallingService() service, @Payload() data) {
      heard.push([service, data]);
    }
  }
  const kit = createTestKit({ callers: ['core', 'reports'], ...extra });
  const configure = (app) => app.connectMicroservice(BROKERS[broker](name)).listen();
  await startApp(kit.options, { controllers: [Consumer], configure });
  const client: any = closeAfter(ClientProxyFactory.create(BROKERS[broker](name)) as any);
  const send = (data) => firstValueFrom(client.send(`${name}-charge`, data)).catch(({ code }) => code);
  return { kit, heard, send, emit: (data) => firstValueFrom(client.emit(`${name}-paid`, data)) };
}

it.each(Object.keys(BROKERS))("reads the header that the docs' wrapper sets, on %s", async (broker) => {
  const { kit, send, emit, heard } = await start(broker);
  const wrapped = (token, data = {}) => withToken[broker]({ amount: 5, ...data }, token);
  const once = kit.token();
  const answers = [];
  for (const data of [
    { amount: 5 },
    wrapped(once),
    wrapped(once),
    wrapped(kit.token('reports')),
    wrapped('not ours', { secureToken: kit.token() }),
    wrapped(`Bearer ${kit.bearer()}`),
    wrapped(kit.token()),
  ])
    answers.push(await send(data));
  expect(answers).toEqual([
    'missing_token',
    'core 5',
    'used_token',
    'unauthorized_service',
    'core 5',
    'core 5',
    'rate_limit_exceeded',
  ]);

  await emit(wrapped(once));
  await emit(wrapped(kit.token('reports')));
  await eventually(() => expect(heard).toEqual([['reports', { amount: 5 }]]));
});

it('follows headerName in any letter case, and refuses a header that is there twice', async () => {
  const { kit, send } = await start('nats', { headerName: 'X-Caller' });
  function record(...entries) {
    const own = headers();
    for (const [name, value] of entries) own.append(name, value);
    return new NatsRecordBuilder({ amount: 1 }).setHeaders(own).build();
  }
  expect([
    await send(record(['X-CALLER', kit.token()])),
    await send(record(['Authorization', `Bearer ${kit.bearer()}`])),
    await send(record(['x-caller', kit.token()], ['X-Caller', kit.token()])),
  ]).toEqual(['core 1', 'core 1', 'invalid_token']);
});
