const { ThrottlerStorageRedisService } = require('@nest-lab/throttler-storage-redis');
const { Controller, Get, Module, UnauthorizedException, UseGuards } = require('@nestjs/common');
const { NestFactory } = require('@nestjs/core');
const { ExpressAdapter } = require('@nestjs/platform-express');
const { FastifyAdapter } = require('@nestjs/platform-fastify');
const { ThrottlerGuard, ThrottlerModule } = require('@nestjs/throttler');
const { createVerifier } = require('fast-jwt');
const { Redis } = require('ioredis');
const { importSPKI, jwtVerify } = require('jose');
const { RateLimit, SecureSocketModule, TokenGuard } = require('..');
const { serve } = require('./process');

const [name, url, json] = process.argv.slice(2);
const { adapter, privateKey, publicKey, secret } = JSON.parse(json);
const LIMIT = 100_000_000;
const requiredClaims = ['iss', 'aud', 'iat', 'exp', 'jti'];

/** A JWT library, a nonce check and the throttler, as teams glue them together, with keys parsed once. */
async function glued() {
  const redis = new Redis(url, { enableAutoPipelining: name.endsWith('autopipelined') });
  const algorithms = [name.includes('HS256') ? 'HS256' : 'EdDSA'];
  let verify;
  if (name.startsWith('jose')) {
    const key = await importSPKI(publicKey, 'EdDSA');
    const checks = { algorithms, issuer: 'core', audience: 'payments', maxTokenAge: 10, requiredClaims };
    verify = async (token) => (await jwtVerify(token, key, checks)).payload;
  } else {
    const key = algorithms[0] === 'HS256' ? secret : publicKey;
    verify = createVerifier({
      key,
      algorithms,
      allowedIss: 'core',
      allowedAud: 'payments',
      maxAge: 10_000,
      requiredClaims,
    });
  }

  const jwtGuard = {
    async canActivate(context) {
      const request = context.switchToHttp().getRequest();
      const { iss, jti } = await verify(request.headers['secure-token']);
      if (!(await redis.set(`nonce:${iss}:${jti}`, 1, 'PX', 15_000, 'NX'))) throw new UnauthorizedException();
      request.service = iss;
      return true;
    },
  };
  const throttler = ThrottlerModule.forRoot({
    throttlers: [{ limit: LIMIT, ttl: 60_000 }],
    storage: new ThrottlerStorageRedisService(redis),
    getTracker: (request) => request.service,
  });
  return { imports: [throttler], decorators: [UseGuards(jwtGuard, ThrottlerGuard)] };
}

function ours() {
  const options = {
    serviceName: 'payments',
    privateKey,
    allowedServices: { core: { publicKey } },
    redis: url,
  };
  return {
    imports: [SecureSocketModule.forRoot(options)],
    decorators: [UseGuards(TokenGuard), RateLimit({ perMinute: LIMIT })],
  };
}

async function main() {
  const { imports = [], decorators = [] } =
    name === 'no guards' ? {} : name.startsWith('ours') ? ours() : await glued();
  class Charges {
    get() {
      return { ok: true };
    }
  }
  Reflect.decorate(
    [Get(), ...decorators],
    Charges.prototype,
    'get',
    Object.getOwnPropertyDescriptor(Charges.prototype, 'get'),
  );
  Controller('charges')(Charges);
  class App {}
  Module({ imports, controllers: [Charges] })(App);

  const app = await NestFactory.create(
    App,
    adapter === 'fastify' ? new FastifyAdapter() : new ExpressAdapter(),
    { logger: ['error'] },
  );
  await app.listen(0, '127.0.0.1');
  serve({ port: app.getHttpServer().address().port }, () => ({}));
}

void main();
