import type { DynamicModule, INestApplication } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { TokenIssuer } from 'nestjs-secure-socket';
import { CoreModule } from './core';
import { PaymentsModule } from './payments';

export interface Services {
  readonly store: string;
  readonly coreUrl: string;
  readonly paymentsUrl: string;
  /** A token for payments, issued `ageMs` ago. */
  token(caller: 'core' | 'reports', ageMs?: number): string;
  close(): Promise<void>;
}

async function listen(module: DynamicModule): Promise<INestApplication> {
  const app = await NestFactory.create(module, { logger: ['error'] });
  await app.listen(0, '127.0.0.1');
  return app;
}

/** Starts both services on free loopback ports, with keys made on the spot. */
export async function startServices(): Promise<Services> {
  const keys = { core: generateKeyPairSync('ed25519'), reports: generateKeyPairSync('ed25519') };
  const redis = process.env.REDIS_URL || false;
  const payments = await listen(
    PaymentsModule.with({
      allowedServices: {
        core: { publicKey: keys.core.publicKey },
        reports: { publicKey: keys.reports.publicKey },
      },
      redis,
      // So that each run starts with full budgets.
      keyPrefix: `sample:${randomUUID()}:`,
    }),
  );
  const paymentsUrl = await payments.getUrl();
  const targets = { payments: { baseUrl: paymentsUrl, allowHttp: true } };
  const core = await listen(CoreModule.with({ privateKey: keys.core.privateKey, targets, redis }));

  return {
    store: redis ? 'Redis' : 'the embedded store',
    coreUrl: await core.getUrl(),
    paymentsUrl,
    token(serviceName, ageMs = 0) {
      const clock = { now: () => Date.now() - ageMs };
      return new TokenIssuer({ serviceName, privateKey: keys[serviceName].privateKey, clock }).issue(
        'payments',
      );
    },
    async close() {
      await core.close();
      await payments.close();
    },
  };
}
