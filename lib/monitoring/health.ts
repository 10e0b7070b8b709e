import type { RedisScripts } from '../stores/redis/redis-scripts';

/**
 * The health of the store, as an indicator for `@nestjs/terminus`.
 *
 * @example
 * terminus.check([() => health.check()]);
 */
export class SecureSocketHealth {
  private readonly redis: RedisScripts | undefined;

  /** @internal */
  constructor(redis: RedisScripts | undefined) {
    this.redis = redis;
  }

  /** Runs the script on Redis, within `storeTimeout`. Never throws. */
  async check(): Promise<{
    secureSocket: { status: 'up' | 'down'; store: 'redis' | 'embedded'; message?: string };
  }> {
    const store = this.redis ? 'redis' : 'embedded';
    const message = await this.redis?.diagnose();
    return {
      secureSocket: message === undefined ? { status: 'up', store } : { status: 'down', store, message },
    };
  }
}
