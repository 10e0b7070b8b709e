import { Refusal } from '../refusal';
import type { Meter, StoreReply } from '../stores/store';
import type { Budget } from './budget';
import { type Decision, remainingOf, usedOf } from './decision';

/** One budget, applied to one subject. */
export interface Line extends Meter {
  readonly budget: Budget;
}

/** The store's reply, or what stands in for it when the store gave none. */
export interface Outcome extends Omit<StoreReply, 'verdict'> {
  readonly verdict: StoreReply['verdict'] | 'unavailable';
  /** Why the store gave no answer. */
  readonly failure?: string;
}

/** The index of the line that matters most: enforced, then with the longest wait, then with the least left. */
export function tightest(lines: readonly Line[], { readings }: Outcome): number {
  if (lines.length === 1) return 0;
  const ranks = lines.map(({ rule }, i) => {
    const reading = readings[i]!;
    return [
      Number(!rule.dryRun),
      reading.retryAfterMs ?? Infinity,
      -remainingOf(rule, reading),
      reading.resetAfterMs,
    ];
  });
  return ranks.reduce((best, rank, i) => {
    const difference = rank.findIndex((value, j) => value !== ranks[best]![j]);
    return difference >= 0 && rank[difference]! > ranks[best]![difference]! ? i : best;
  }, 0);
}

/** `spent` is what the call costs if it is allowed. */
export function toDecision(lines: readonly Line[], outcome: Outcome, spent: number): Decision {
  const index = tightest(lines, outcome);
  const rule = lines[index]?.rule;
  const reading = outcome.readings[index];
  const allowed = outcome.verdict === 'allowed';
  return {
    allowed,
    granted: allowed ? spent : 0,
    limit: rule?.capacity ?? Infinity,
    used: rule && reading ? usedOf(rule, reading) : 0,
    remaining: rule && reading ? remainingOf(rule, reading) : Infinity,
    retryAfterMs: allowed || !reading ? 0 : reading.retryAfterMs,
    resetAfterMs: reading?.resetAfterMs ?? 0,
    degraded: outcome.failure !== undefined,
  };
}

const USED = new Refusal('used_token', 'it has been used before');
export const FORGOTTEN = new Refusal(
  'stale_token',
  'it was issued before Redis lost data, and may have been used',
);

export function refusalOf(lines: readonly Line[], outcome: Outcome): Refusal | undefined {
  switch (outcome.verdict) {
    case 'allowed':
      return undefined;
    case 'used':
      return USED;
    case 'forgotten':
      return FORGOTTEN;
    case 'unavailable':
      return new Refusal('store_unavailable', outcome.failure!);
    case 'limited': {
      const index = tightest(lines, outcome);
      const { retryAfterMs, blockedMs } = outcome.readings[index]!;
      const reason = blockedMs > 0 ? 'the key is blocked' : 'the limit is used up';
      return new Refusal('rate_limit_exceeded', reason, { name: lines[index]!.budget.name, retryAfterMs });
    }
  }
}
