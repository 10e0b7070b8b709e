import { Injectable } from '@nestjs/common';
import { Subject } from 'rxjs';
import { RateLimitExceededException } from '../exceptions';
import { tightest } from '../limits/outcome';
import type { SecureSocketEvent } from '../monitoring/events';
import { Log } from '../monitoring/log';
import { Settings } from '../options/settings';
import type { Refusal } from '../refusal';
import { LIMIT_HEADERS } from '../transports/headers';
import { NO_RAW_BODY } from '../transports/http';
import type { Visit } from './visit';

/** Tells the caller, the log and the event stream what was decided. */
@Injectable()
export class Reporter {
  readonly events = new Subject<SecureSocketEvent>();

  constructor(
    private readonly settings: Settings,
    private readonly log: Log,
  ) {}

  /** The start of a duration, if anyone will want it. */
  startTimer(): number | undefined {
    return this.events.observed ? performance.now() : undefined;
  }

  admitted(visit: Visit, startedAt: number | undefined): void {
    this.sendLimitHeaders(visit);
    if (startedAt === undefined) return;
    const { lines, outcome } = visit;
    this.events.next({
      type: 'admitted',
      ...this.describe(visit, startedAt),
      limit: outcome && lines[tightest(lines, outcome)]?.budget.name,
      degraded: outcome?.failure !== undefined,
      wouldRefuse: lines.find((_, i) => outcome?.readings[i]?.retryAfterMs !== 0)?.budget.name,
    });
  }

  /** Returns the error to throw. */
  refused(visit: Visit, refusal: Refusal, startedAt: number | undefined): Error | Promise<Error> {
    const { code, reason, limit } = refusal;
    const { exchange, policy } = visit;
    const exception = refusal.toException();
    const status = exception.getStatus();

    if (status === 401)
      exchange.setHeader?.(
        'www-authenticate',
        code === 'missing_token' ? 'Bearer' : 'Bearer error="invalid_token"',
      );
    if (exception instanceof RateLimitExceededException) {
      this.sendLimitHeaders(visit);
      if (exception.retryAfter !== null) exchange.setHeader?.('retry-after', String(exception.retryAfter));
    }
    // A 429 or a 503 tells its own story, and comes in floods.
    if (status <= 403) this.log.debug(`Refused a token on ${policy.route}: ${reason}.`);
    if (refusal === NO_RAW_BODY) this.log.warnOnce(`Refused a token: ${reason}.`);
    if (startedAt !== undefined) {
      this.events.next({
        type: 'refused',
        ...this.describe(visit, startedAt),
        code,
        reason,
        limit: limit?.name,
      });
    }
    return exchange.toError?.(exception) ?? exception;
  }

  storeDown(reason: string): void {
    this.log.error(
      `Redis is unavailable: ${reason}. Tokens are refused with 503, and limits follow onStoreError.`,
    );
    this.events.next({ type: 'store_down', reason });
  }

  storeUp(durationMs: number): void {
    this.log.log(`Redis is available again, after ${Math.round(durationMs)} ms.`);
    this.events.next({ type: 'store_up', durationMs });
  }

  private sendLimitHeaders({ exchange, lines, outcome }: Visit): void {
    const style = this.settings.rateLimitHeaders;
    if (!style || !exchange.setHeader || !outcome || lines.length === 0) return;
    // Without Redis only a local count is a real one.
    if (outcome.failure !== undefined && lines.some(({ budget }) => budget.onStoreError !== 'local')) return;
    LIMIT_HEADERS[style](exchange, lines, outcome);
  }

  private describe(
    { token, policy }: Visit,
    startedAt: number,
  ): Pick<Extract<SecureSocketEvent, { route: string }>, 'service' | 'format' | 'route' | 'durationMs'> {
    const service = token && this.settings.services.has(token.service) ? token.service : undefined;
    return { service, format: token?.format, route: policy.route, durationMs: performance.now() - startedAt };
  }
}
