import { Controller, type DynamicModule, HttpException, Module, Post } from '@nestjs/common';
import { SecureClient, SecureSocketModule, type SecureSocketOptions } from 'nestjs-secure-socket';

@Controller('orders')
class OrdersController {
  constructor(private readonly client: SecureClient) {}

  @Post()
  async order(): Promise<object> {
    const response = await this.client.fetch('payments', '/charges', { method: 'POST' });
    const payment = (await response.json()) as object;
    if (!response.ok) throw new HttpException(payment, response.status);
    return { payment };
  }
}

/** The service that calls. */
@Module({ controllers: [OrdersController] })
export class CoreModule {
  static with(options: SecureSocketOptions): DynamicModule {
    return { module: CoreModule, imports: [SecureSocketModule.forRoot({ serviceName: 'core', ...options })] };
  }
}
