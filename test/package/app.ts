// A consumer's app. It is compiled against the installed package, as ESM and as CommonJS.
import { Controller, Module, Post, UseGuards } from '@nestjs/common';
import {
  AllowedServices,
  CallingService,
  RateLimit,
  SecureSocketModule,
  type SecureSocketOptions,
  TokenGuard,
} from 'nestjs-secure-socket';

@Controller('charges')
@UseGuards(TokenGuard)
class ChargesController {
  @Post()
  @AllowedServices('core')
  @RateLimit({ perMinute: 2 })
  create(@CallingService() service: string): string {
    return service;
  }
}

@Module({ controllers: [ChargesController] })
export class AppModule {
  static with(options: SecureSocketOptions) {
    return { module: AppModule, imports: [SecureSocketModule.forRoot(options)] };
  }
}
