// The newest majors of Swagger, OpenTelemetry, ConfigService and nestjs-pino, in one app.
import SwaggerParser from '@apidevtools/swagger-parser';
import { Controller, Get, Module, UseGuards, VersioningType } from '@nestjs/common';
import { ConfigModule, ConfigService } from '@nestjs/config';
import { NestFactory, RouterModule } from '@nestjs/core';
import { ApiOperation, DocumentBuilder, SwaggerModule } from '@nestjs/swagger';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { LoggerModule } from 'nestjs-pino';
import { deepStrictEqual } from 'node:assert';
import { SecureSocketEvents, SecureSocketModule, TokenGuard } from 'nestjs-secure-socket';
import { recordMetrics } from 'nestjs-secure-socket/otel';
import { describeProtection } from 'nestjs-secure-socket/swagger';
import { createTestKit } from 'nestjs-secure-socket/testing';

const kit = createTestKit();
const lines: string[] = [];

@Controller('charges')
@UseGuards(TokenGuard)
class Charges {
  @Get(':id')
  @ApiOperation({ operationId: 'getCharge' })
  get() {}
}

@Module({ controllers: [Charges] })
class Billing {}

@Module({
  imports: [
    ConfigModule.forRoot({ load: [() => ({ RATE: '1_000', DRY_RUN: 'FALSE' })] }),
    SecureSocketModule.forRootAsync({
      imports: [ConfigModule],
      inject: [ConfigService],
      useFactory: (config: ConfigService) => ({
        ...kit.options,
        rateLimit: { perMinute: config.get<string>('RATE'), dryRun: config.get<string>('DRY_RUN') },
      }),
    }),
    LoggerModule.forRoot({
      pinoHttp: [
        { redact: ['req.headers["secure-token"]'] },
        { write: (line: string) => void lines.push(line) },
      ],
    }),
    Billing,
    RouterModule.register([{ path: 'billing', module: Billing }]),
  ],
})
class AppModule {}

class OnDemand extends MetricReader {
  async onShutdown() {}
  async onForceFlush() {}
}

async function main(): Promise<void> {
  const app = await NestFactory.create(AppModule, { logger: ['error'] });
  app.setGlobalPrefix('api').enableVersioning({ type: VersioningType.URI, defaultVersion: '1' });
  const document = describeProtection(app, SwaggerModule.createDocument(app, new DocumentBuilder().build()));
  const { security, responses } = document.paths['/api/v1/billing/charges/{id}'].get!;
  deepStrictEqual(
    [security, Object.keys(responses)],
    [
      [{ secureSocket: [] }, { secureSocketBearer: [] }],
      ['200', '401', '403', '429', '503'],
    ],
  );
  await SwaggerParser.validate(JSON.parse(JSON.stringify(document)));

  const reader = new OnDemand();
  recordMetrics(app.get(SecureSocketEvents), new MeterProvider({ readers: [reader] }).getMeter('test'));
  await app.listen(0, '127.0.0.1');
  const [url, headers] = [`${await app.getUrl()}/api/v1/billing/charges/7`, kit.headers()];
  deepStrictEqual((await fetch(url, { headers })).headers.get('ratelimit-policy'), '"default";q=1000;w=60');
  deepStrictEqual((await fetch(url, { headers })).status, 401);

  const [{ metrics }] = (await reader.collect()).resourceMetrics.scopeMetrics;
  const valueOf = (name: string) =>
    metrics.find(({ descriptor }) => descriptor.name.endsWith(name))?.dataPoints[0].value;
  deepStrictEqual(['admissions', 'refusals', 'store.up'].map(valueOf), [1, 1, 1]);
  await app.close();
  deepStrictEqual(
    lines.map((line) => JSON.parse(line).req.headers['secure-token']),
    ['[Redacted]', '[Redacted]'],
  );
}

void main();
