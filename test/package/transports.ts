// The optional peers, which the package loads only when it has a refusal to report through them.
import { Controller, Module, UseGuards } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ClientProxyFactory, MessagePattern, Transport } from '@nestjs/microservices';
import { WsAdapter } from '@nestjs/platform-ws';
import { SubscribeMessage, WebSocketGateway } from '@nestjs/websockets';
import { deepStrictEqual } from 'node:assert';
import { once } from 'node:events';
import { CallingService, RateLimit, SecureSocketModule, TokenGuard } from 'nestjs-secure-socket';
import { createTestKit } from 'nestjs-secure-socket/testing';
import { firstValueFrom } from 'rxjs';
import { WebSocket } from 'ws';

@WebSocketGateway()
@UseGuards(TokenGuard)
class Gateway {
  @SubscribeMessage('who')
  @RateLimit({ perMinute: 1 })
  who(@CallingService() service: string) {
    return { event: 'who', data: service };
  }
}

@Controller()
@UseGuards(TokenGuard)
class Messages {
  @MessagePattern('who')
  who(@CallingService() service: string) {
    return service;
  }
}

const kit = createTestKit();

@Module({ imports: [SecureSocketModule.forRoot(kit.options)], controllers: [Messages], providers: [Gateway] })
class AppModule {}

async function main(): Promise<void> {
  const app = await NestFactory.create(AppModule, { logger: ['error', 'warn'] });
  const tcp = {
    transport: Transport.TCP,
    options: { host: '127.0.0.1', port: Number(process.argv[2]) },
  } as const;
  app.useWebSocketAdapter(new WsAdapter(app)).connectMicroservice(tcp);
  await app.startAllMicroservices();
  await app.listen(0, '127.0.0.1');

  const socket = new WebSocket(await app.getUrl(), { headers: kit.headers() });
  await once(socket, 'open');
  const client = ClientProxyFactory.create(tcp);
  const secureToken = kit.token();
  const answers = [];
  for (let i = 0; i < 2; i++) {
    socket.send('{"event":"who"}');
    const { data } = JSON.parse(String(await once(socket, 'message').then(([text]) => text)));
    answers.push(
      data.code ?? data,
      await firstValueFrom(client.send('who', { secureToken })).catch(({ code }) => code),
    );
  }
  deepStrictEqual(answers, ['core', 'core', 'rate_limit_exceeded', 'used_token']);
  socket.close();
  await client.close();
  await app.close();
}

void main();
