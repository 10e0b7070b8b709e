import { Test } from '@nestjs/testing';
import { createTestKit } from 'nestjs-secure-socket/testing';
import request from 'supertest';
import { AppModule } from './app';

it('admits a token once', async () => {
  const kit = createTestKit();
  const module = await Test.createTestingModule({ imports: [AppModule.with(kit.options)] }).compile();
  const app = await module.createNestApplication().init();
  const headers = kit.headers();
  await request(app.getHttpServer()).post('/charges').set(headers).expect(201, 'core');
  await request(app.getHttpServer()).post('/charges').set(headers).expect(401);
  await app.close();
});
