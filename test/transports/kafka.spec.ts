// No Kafka runs here. Nest's own serializer makes each record, and its own server reads it, as kafkajs would hand it over.
import { Controller, UseFilters, UseGuards } from '@nestjs/common';
import { ClientKafka, EventPattern, Payload, ServerKafka } from '@nestjs/microservices';
import { CallingService, RateLimit, TokenGuard } from 'nestjs-secure-socket';
import { runExample } from '../docs/examples';
import { startPayments } from '../support/app';

const { withToken } = runExample('docs/transports.md', 'withToken');
const { SkipRefusedEvents } = runExample('docs/transports.md', 'SkipRefusedEvents');

class Unconnected extends ServerKafka {
  override async listen(done) {
    done();
  }
}

it("reads a record's header, and the docs' filter keeps a bad token from holding up a partition", async () => {
  const heard = [];
  @Controller()
  @UseGuards(TokenGuard)
  class Consumer {
    @EventPattern('plain') plain() {}
    @EventPattern('filtered')
    @UseFilters(SkipRefusedEvents)
    @RateLimit({ perMinute: 1 })
    filtered(@CallingService() service, @Payload() { amount }) {
      heard.push(`${service} ${amount}`);
    }
  }
  const strategy = new Unconnected({});
  const configure = (app) => app.connectMicroservice({ strategy }).listen();
  const { token } = await startPayments({ controllers: [Consumer], configure });

  async function deliver(topic, text) {
    const { value, headers } = await new ClientKafka({})['serializer'].serialize(
      withToken.kafka({ amount: 5 }, text),
    );
    const message = {
      value: Buffer.from(value),
      headers: { 'Secure-Token': Buffer.from(headers['secure-token']) },
    };
    return strategy.handleMessage({ topic, partition: 0, message } as any).then(
      () => 'committed',
      ({ code }) => code,
    );
  }
  const once = token();
  expect([
    await deliver('filtered', once),
    await deliver('filtered', once),
    await deliver('filtered', token()),
    await deliver('plain', once),
  ]).toEqual(['committed', 'committed', 'rate_limit_exceeded', 'used_token']);
  expect(heard).toEqual(['core 5']);
});
