import type { ExecutionContext } from '@nestjs/common';
import { Injectable } from '@nestjs/common';
import { type Budget, fixedCostOf, readCost, readSubject } from '../limits/budget';
import { Ledger } from '../limits/ledger';
import type { Line } from '../limits/outcome';
import { invalid } from '../options/readers';
import { Settings } from '../options/settings';
import { addressKey } from '../transports/address';
import { isResolver, type Plan } from './policy';
import type { Visit } from './visit';

const isFixed = ({ key, cost, skipIf }: Budget): boolean =>
  typeof key !== 'function' && typeof cost === 'number' && !skipIf;

/** Works out what a request is to be charged, and to whom. Any mistake throws before anything is. */
@Injectable()
export class RouteLimits {
  constructor(
    private readonly settings: Settings,
    private readonly ledger: Ledger,
  ) {}

  /** Takes a promise only if one of the app's functions has a say. */
  linesOf(visit: Visit): Line[] | Promise<Line[]> {
    const { policy, context, token } = visit;
    const limits = policy.limits ?? this.settings.budgetsOf(token?.service);
    if ('parts' in limits) return this.choose(limits, visit, context!);
    if (context && !limits.every(isFixed)) return this.ask(limits, visit, context);
    return limits.map((budget) =>
      this.ledger.line(budget, this.subjectOf(budget, visit), fixedCostOf(budget)),
    );
  }

  private async choose({ parts, compile }: Plan, visit: Visit, context: ExecutionContext): Promise<Line[]> {
    const chosen: unknown[] = [];
    for (const part of parts) chosen.push(isResolver(part) ? await part(context) : part);

    return this.ask(compile(chosen.flat()), visit, context);
  }

  private async ask(budgets: readonly Budget[], visit: Visit, context: ExecutionContext): Promise<Line[]> {
    const lines: Line[] = [];
    for (const budget of budgets) {
      const { key, cost, skipIf, rule } = budget;
      if (skipIf && (await skipIf(context))) continue;
      const { route } = visit.policy;
      const subject =
        typeof key === 'function'
          ? readSubject(await key(context), `The key on ${route}`)
          : this.subjectOf(budget, visit);
      const amount =
        typeof cost === 'function'
          ? readCost(await cost(context), rule.algorithm, `The cost on ${route}`)
          : cost;
      lines.push(this.ledger.line(budget, subject, amount));
    }
    return lines;
  }

  private subjectOf({ key }: Budget, { token, exchange, policy, context }: Visit): string {
    if (key === 'global') return 'global';
    if (token && (key !== 'ip' || !context)) return token.service;
    if (key === 'service') invalid(policy.route, "has a limit with key: 'service' but requires no token.");
    return addressKey(exchange.address());
  }
}
