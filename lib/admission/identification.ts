import { Injectable } from '@nestjs/common';
import { fixedCostOf } from '../limits/budget';
import { Ledger } from '../limits/ledger';
import { FORGOTTEN, type Line, refusalOf } from '../limits/outcome';
import { Settings } from '../options/settings';
import { invalidToken, Refusal } from '../refusal';
import { bindingOf } from '../tokens/binding';
import type { Token } from '../tokens/token';
import { TokenReader, withoutBearer } from '../tokens/token-reader';
import { addressKey } from '../transports/address';
import type { Exchange } from '../transports/exchange';
import { type Session, sessions, type Visit } from './visit';

const UNREAD = invalidToken('it has not been read');

/** The first half of admission: reads a call's token once, and finds out whose it is. */
@Injectable()
export class Identification {
  constructor(
    private readonly settings: Settings,
    private readonly reader: TokenReader,
    private readonly ledger: Ledger,
  ) {}

  sessionOf(visit: Visit): Session {
    const { exchange } = visit;
    const known = visit.session ?? (exchange.sharesToken ? sessions.get(exchange.holder) : undefined);
    if (known) return known;

    const text = this.textOf(visit);
    const throttled = Boolean(text) && this.limitsFailures(visit);
    const session: Session = {
      token: UNREAD,
      claimed: false,
      claiming: undefined,
      penalised: !throttled,
      waitedMs: 0,
    };
    session.token = throttled ? this.readUnlessThrottled(text, exchange, session) : this.read(text, exchange);
    sessions.set(exchange.holder, session);
    return session;
  }

  /** Counts a refused token against its address. The next check queues behind this, so nothing waits for it. */
  penalise({ session, exchange }: Visit, refusal: Refusal): void {
    const blameless =
      refusal === FORGOTTEN || ['rate_limit_exceeded', 'store_unavailable'].includes(refusal.code);
    if (blameless || !session || session.penalised) return;
    session.penalised = true;
    void this.ledger.execute({ operation: 'consume', meters: this.failureLines(exchange) });
  }

  private textOf({ exchange, context }: Visit): unknown {
    // A connection's token comes with its handshake, and no message can supply one later.
    const custom = context && context.getType() !== 'ws' ? this.settings.extractToken?.(context) : undefined;
    const text = custom ?? exchange.token(this.settings.headerName);
    return typeof text === 'string' ? withoutBearer(text) : text;
  }

  /** Not for `TokenVerifier`, or a broker: with no address, one caller's failures would lock out all. */
  private limitsFailures({ exchange }: Visit): boolean {
    const { failedTokenBudgets, protections } = this.settings;
    return failedTokenBudgets.length > 0 && protections.rateLimit && exchange.address() !== undefined;
  }

  private failureLines(exchange: Exchange): Line[] {
    const address = addressKey(exchange.address());
    return this.settings.failedTokenBudgets.map((budget) =>
      this.ledger.line(budget, address, fixedCostOf(budget)),
    );
  }

  private async readUnlessThrottled(
    text: unknown,
    exchange: Exchange,
    session: Session,
  ): Promise<Token | Refusal> {
    const meters = this.failureLines(exchange);
    const startedAt = performance.now();
    const outcome = await this.ledger.execute({ operation: 'check', meters });
    session.waitedMs = performance.now() - startedAt;
    return refusalOf(meters, outcome) ?? this.read(text, exchange);
  }

  private read(text: unknown, exchange: Exchange): Token | Refusal | Promise<Token | Refusal> {
    const token = this.reader.read(text);
    const bind = (read: Token | Refusal): Token | Refusal =>
      read instanceof Refusal ? read : (this.checkBinding(read, exchange) ?? read);
    return token instanceof Promise ? token.then(bind) : bind(token);
  }

  private checkBinding({ binding, service }: Token, exchange: Exchange): Refusal | undefined {
    if (!binding) {
      const required = this.settings.services.get(service)?.requireBinding;
      return required ? invalidToken('it is not bound to its request, and requireBinding is set') : undefined;
    }
    const request =
      exchange.request?.() ?? invalidToken('it is bound to an HTTP request, and did not come with one');
    if (request instanceof Refusal) return request;
    const actual = bindingOf(request);
    if (binding.htm !== actual.htm) return invalidToken('it is bound to another method');
    if (binding.pth !== actual.pth) return invalidToken('it is bound to another path or query');
    return binding.bsh === actual.bsh ? undefined : invalidToken('it is bound to another body');
  }
}
