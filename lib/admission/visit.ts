import type { ArgumentsHost, ExecutionContext } from '@nestjs/common';
import { attachment } from '../attachment';
import type { Line, Outcome } from '../limits/outcome';
import type { Refusal } from '../refusal';
import type { Token } from '../tokens/token';
import type { Exchange } from '../transports/exchange';
import { callOf, exchangeOf } from '../transports/transports';

import type { Policy } from './policy';

/** One token. It may cover many handlers: the resolvers of a request, the messages of a connection. */
export interface Session {
  token: Token | Refusal | Promise<Token | Refusal>;
  /** The token has been used up on behalf of this session, so its age no longer matters. */
  claimed: boolean;
  /** Set while one handler's store call carries the claim. */
  claiming?: Promise<unknown>;
  /** Already counted against `failedTokenLimit`. */
  penalised: boolean;
  /** How much of `storeTimeout` the check of `failedTokenLimit` took. */
  waitedMs: number;
}

/** One run of one handler, across all the guards that it passes. */
export class Visit {
  needsToken: boolean;
  /** How many times `RateLimitGuard` has run. */
  checks = 0;
  admitted = false;
  /** It stands, even if a guard of the app's own catches it and asks again. */
  refusal: Refusal | undefined = undefined;
  session: Session | undefined = undefined;
  token: Token | undefined = undefined;
  /** What was asked of the store, and its answer. */
  lines: readonly Line[] = [];
  outcome: Outcome | undefined = undefined;
  settled = false;

  constructor(
    readonly policy: Policy,
    readonly exchange: Exchange,
    /** Left out for a handshake and for `TokenVerifier`. */
    readonly context?: ExecutionContext,
  ) {
    this.needsToken = policy.token === 'required';
  }
}

export const sessions = attachment<Session>();
const visits = attachment<Visit>();

export function findVisit(context: ArgumentsHost): Visit | undefined {
  return visits.get(callOf(context));
}

export function visitOf(context: ExecutionContext, policy: Policy): Visit {
  let visit = findVisit(context);
  // A request that a handler passes on with next() must meet the next route's rules too.
  if (visit?.policy !== policy)
    visits.set(callOf(context), (visit = new Visit(policy, exchangeOf(context), context)));
  return visit;
}

/** The service whose token has been verified and used up for this call. */
export function callerOf(context: ArgumentsHost): string | undefined {
  const session = sessions.get(exchangeOf(context).holder);
  return session?.claimed ? (session.token as Token).service : undefined;
}
