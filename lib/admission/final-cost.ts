import { Injectable } from '@nestjs/common';
import { readAmount } from '../limits/budget';
import { Ledger } from '../limits/ledger';
import type { HandlerOutcome } from '../limits/limit';
import type { Line } from '../limits/outcome';
import { Log } from '../monitoring/log';
import { Settings } from '../options/settings';
import { ALGORITHMS } from '../stores/algorithms';
import type { Visit } from './visit';

/** Whether a budget that applies with no decorator has a `finalCost`. */
export function settlesByDefault({ defaultBudgets, services }: Settings): boolean {
  const budgets = [defaultBudgets, ...[...services.values()].map((service) => service.budgets)];
  return budgets.flat().some(({ finalCost }) => finalCost);
}

/** Charges or refunds the difference between what a request was charged and its `finalCost`. */
@Injectable()
export class FinalCost {
  constructor(
    private readonly settings: Settings,
    private readonly ledger: Ledger,
    private readonly log: Log,
  ) {}

  /** Call before the handler. Returns what to call after it, unless there is nothing to settle. */
  begin(visit: Visit | undefined): ((threw: boolean, result: unknown) => void) | undefined {
    if (!visit || visit.settled || !visit.lines.some(({ budget }) => budget.finalCost)) return undefined;
    visit.settled = true;
    const { clock } = this.settings;
    const startedAt = clock.now();
    return (threw, result) => {
      const failed = threw || (visit.exchange.failed?.() ?? false);
      const handled = { failed, durationMs: Math.max(0, clock.now() - startedAt), result };
      // The response does not wait for this, and cannot be broken by it.
      visit.lines.forEach((line, i) => {
        this.settle(visit, line, i, handled).catch((error) =>
          this.log.callbackFailed(`The finalCost on ${visit.policy.route}`, error),
        );
      });
    };
  }

  private async settle(
    { outcome }: Visit,
    line: Line,
    index: number,
    handled: HandlerOutcome,
  ): Promise<void> {
    const { finalCost } = line.budget;
    const reading = outcome!.readings[index]!;
    // A dry run that did not fit was never charged.
    if (!finalCost || reading.retryAfterMs !== 0) return;

    const stated = readAmount(finalCost(handled), 'its result');
    const difference =
      (ALGORITHMS[line.rule.algorithm].fractional ? stated : Math.ceil(stated)) - line.amount;
    if (difference === 0) return;
    const meter = {
      ...line,
      amount: Math.abs(difference),
      receipt: { at: outcome!.now, used: reading.used },
    };
    const call = { operation: difference > 0 ? 'charge' : 'refund', meters: [meter] } as const;
    await (outcome!.failure === undefined ? this.ledger.execute(call) : this.ledger.executeLocally(call));
  }
}
