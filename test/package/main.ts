import { NestFactory } from '@nestjs/core';
import { Redis } from 'ioredis';
import { deepStrictEqual } from 'node:assert';
import { randomUUID } from 'node:crypto';
import { RateLimiter } from 'nestjs-secure-socket';
import { createTestKit } from 'nestjs-secure-socket/testing';
import { AppModule } from './app.js';

async function main(): Promise<void> {
  const url = process.argv[2];
  const client = new Redis(url);
  for (const redis of [false, url, client] as const) {
    const kit = createTestKit({ redis, keyPrefix: `${randomUUID()}:` });
    const app = await NestFactory.create(AppModule.with(kit.options), { logger: ['error'] });
    await app.listen(0, '127.0.0.1');
    const once = kit.headers();
    const statuses = [];
    for (const headers of [{}, once, once, kit.headers(), kit.headers()]) {
      statuses.push((await fetch(`${await app.getUrl()}/charges`, { method: 'POST', headers })).status);
    }
    deepStrictEqual(statuses, [401, 201, 401, 201, 429]);

    // It reconnects. Twice, since the first may still find the old connection.
    await client.call('CLIENT', 'KILL', 'TYPE', 'normal');
    await app.get(RateLimiter).peek('core');
    deepStrictEqual((await app.get(RateLimiter).peek('core')).degraded, false);

    await app.close();
  }
  client.disconnect();
}

void main();
