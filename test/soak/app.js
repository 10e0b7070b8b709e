// One of the soak test's app processes.
const { Controller, Get, Module, UseGuards } = require('@nestjs/common');
const { NestFactory } = require('@nestjs/core');
const { FastifyAdapter } = require('@nestjs/platform-fastify');
const { RateLimit, SecureSocketModule, TokenGuard } = require('nestjs-secure-socket');

const { redis, secret, limit } = JSON.parse(process.env.SOAK);

class Routes {
  token() {}
  limited() {}
}
for (const [name, decorator] of [
  ['token', UseGuards(TokenGuard)],
  ['limited', RateLimit({ ...limit, key: 'global', onStoreError: 'deny' })],
]) {
  Reflect.decorate(
    [Get(name), decorator],
    Routes.prototype,
    name,
    Object.getOwnPropertyDescriptor(Routes.prototype, name),
  );
}
Controller()(Routes);

class App {}
const options = {
  serviceName: 'soak',
  allowedServices: { core: { secret } },
  rateLimit: { perSecond: 1e6 },
  redis,
};
Module({ imports: [SecureSocketModule.forRoot(options)], controllers: [Routes] })(App);

void NestFactory.create(App, new FastifyAdapter(), { logger: false }).then(async (app) => {
  await app.listen(0, '127.0.0.1');
  process.on('disconnect', () => process.exit());
  process.on('message', () => {
    global.gc();
    process.send(process.memoryUsage().heapUsed / 2 ** 20);
  });
  process.send(await app.getUrl());
});
