import { type ExecutionContext, Injectable } from '@nestjs/common';
import { Ledger } from '../limits/ledger';
import { refusalOf } from '../limits/outcome';
import { quote } from '../options/readers';
import { Settings } from '../options/settings';
import { Refusal } from '../refusal';
import type { Claim } from '../stores/store';
import type { Token } from '../tokens/token';
import { TokenReader } from '../tokens/token-reader';
import { Identification } from './identification';
import type { GuardRole } from './metadata';
import { Reporter } from './reporter';
import { RouteLimits } from './route-limits';
import { Routes } from './routes';
import { type Visit, visitOf } from './visit';

/** The one pipeline: read the token, verify it, check allow-lists and age, then claim and charge in one step. */
@Injectable()
export class Admission {
  constructor(
    private readonly settings: Settings,
    private readonly routes: Routes,
    private readonly identification: Identification,
    private readonly reader: TokenReader,
    private readonly limits: RouteLimits,
    private readonly ledger: Ledger,
    private readonly reporter: Reporter,
  ) {}

  /** Whichever guard comes first does all the work, unless the route wants it left until after the app's own. */
  guard(context: ExecutionContext, role: GuardRole): true | Promise<true> {
    const policy = this.routes.policyOf(context.getClass(), context.getHandler());
    if (role === 'decorator' && policy.hasNamedGuard) return true;

    const visit = visitOf(context, policy);
    if (role === 'token' && policy.token !== 'skipped') visit.needsToken = true;
    if (role === 'limit') visit.checks++;

    const tokenDue = visit.needsToken && !visit.token;
    const early = visit.checks < policy.chargeAtCheck;
    const limitsDue =
      !early && !visit.admitted && (visit.needsToken || visit.checks > 0 || policy.limits !== undefined);
    if (!tokenDue && !limitsDue && !visit.refusal) return true;

    const checking = this.admit(visit, early ? 'identify only' : 'all');
    return visit.exchange.hold?.(checking) ?? checking;
  }

  /** Resolves if the call may go on, and otherwise throws what its transport understands. */
  async admit(visit: Visit, extent: 'all' | 'identify only' = 'all'): Promise<true> {
    const startedAt = this.reporter.startTimer();
    let { refusal } = visit;

    if (!refusal && visit.needsToken) {
      const session = (visit.session = this.identification.sessionOf(visit));
      if (session.token instanceof Promise) session.token = await session.token;
      refusal = session.token instanceof Refusal ? session.token : this.authorise(visit, session.token);
    }
    if (!refusal && extent === 'identify only') return true;
    refusal ??= await this.claimAndCharge(visit);

    if (refusal) {
      this.identification.penalise(visit, refusal);
      visit.refusal = refusal;
      throw await this.reporter.refused(visit, refusal, startedAt);
    }
    visit.admitted = true;
    this.reporter.admitted(visit, startedAt);
    return true;
  }

  /** The token is authentic. It is not yet known to be unused. */
  private authorise(visit: Visit, token: Token): Refusal | undefined {
    visit.token = token;
    if (visit.policy.allowed?.has(token.service) === false) {
      return new Refusal('unauthorized_service', `${quote(token.service)} is not in @AllowedServices`);
    }
    return visit.session!.claimed ? undefined : this.reader.checkFreshness(token, this.settings.clock.now());
  }

  private async claimAndCharge(visit: Visit): Promise<Refusal | undefined> {
    const { session, token } = visit;
    // Admitted already: a guard of the app's own has called TokenGuard after the limits were charged.
    const due = visit.admitted ? [] : this.limits.linesOf(visit);
    const meters = due instanceof Promise ? await due : due;

    // Handlers that share a token take turns to claim it, until one of them has.
    while (session?.claiming) await session.claiming;
    if (session?.token instanceof Refusal) return session.token;
    let claim: Claim | undefined;
    if (session && token && !session.claimed) {
      // Again, because the app's functions may have taken so long that an earlier use has been forgotten.
      const now = this.settings.clock.now();
      const stale = this.reader.checkFreshness(token, now);
      if (stale) return stale;
      claim = this.settings.protections.replay ? this.claimOf(token, now) : undefined;
    }

    const pending = this.ledger.execute({
      operation: 'consume',
      meters,
      claim,
      waitedMs: session?.claimed ? 0 : session?.waitedMs,
    });
    if (claim) session!.claiming = pending;
    const outcome = await pending;
    const refusal = refusalOf(meters, outcome);
    if (claim) session!.claiming = undefined;
    if (session && !refusal) session.claimed = true;
    // Every answer about the claim but a limit's holds for the other handlers too.
    if (claim && refusal && outcome.verdict !== 'limited') session!.token = refusal;

    if (!visit.admitted) {
      visit.lines = meters;
      visit.outcome = outcome;
    }
    return refusal;
  }

  private claimOf({ service, id, format, issuedAt }: Token, now: number): Claim {
    const { keys, caller, toleranceMs, storeTimeoutMs, usedTokenTtlMs } = this.settings;
    // A replay that was fresh when checked may reach the store as much as storeTimeout later.
    const forgetAt = issuedAt + caller.lifetimeMs + Math.max(toleranceMs, storeTimeoutMs);
    return {
      key: format === 'sealed' ? keys.usedSealedToken(service, id) : keys.usedJwt(service, id),
      issuedAt,
      ttlMs: Math.ceil(Math.max(forgetAt - now, usedTokenTtlMs)),
    };
  }
}
