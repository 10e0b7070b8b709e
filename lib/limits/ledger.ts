import type { Clock } from '../clock';
import type { KeyLayout } from '../stores/key-layout';
import { MemoryStore } from '../stores/memory/memory-store';
import { type Reading, type Store, type StoreCall, StoreError } from '../stores/store';
import type { Budget } from './budget';
import type { Line, Outcome } from './outcome';

export interface LedgerCall extends StoreCall {
  readonly meters: readonly Line[];
}

const NOTHING_TO_DO: Outcome = { verdict: 'allowed', granted: 0, now: 0, readings: [] };
const UNTOUCHED: Reading = { used: 0, blockedMs: 0, retryAfterMs: 0, resetAfterMs: 0, moreAfterMs: 0 };
const DENIED: Reading = { ...UNTOUCHED, blockedMs: 1000, retryAfterMs: 1000 };

/** The one way to the store, for guards and for `RateLimiter`. It applies `onStoreError`. */
export class Ledger {
  private local: Store | undefined;

  constructor(
    private readonly store: Store,
    private readonly keys: KeyLayout,
    private readonly clock: Clock,
  ) {}

  line(budget: Budget, subject: string, amount: number): Line {
    const { rule, redisRatePrefix } = budget;
    return redisRatePrefix === undefined
      ? { budget, rule, amount, key: this.keys.limit(subject, budget.id) }
      : { budget, rule, amount, ...this.keys.shared(redisRatePrefix, subject) };
  }

  execute(call: LedgerCall): Promise<Outcome> {
    if (call.meters.length === 0 && !call.claim) return Promise.resolve(NOTHING_TO_DO);
    // What was counted here during one outage must not outlive a reset and come back in the next.
    if (call.operation === 'reset') void this.local?.execute(call);
    return this.store.execute(call).catch((error: unknown) => {
      if (error instanceof StoreError) return this.withoutStore(call, error.message);
      throw error;
    });
  }

  /** Applies a call to the counts that `onStoreError: 'local'` keeps in this process. */
  async executeLocally(call: LedgerCall): Promise<Outcome> {
    const counted = call.meters.filter(({ budget, rule, amount }) => {
      const neverFits = rule.capacity === 0 || (amount > rule.capacity && call.operation !== 'consumeAtMost');
      return budget.onStoreError === 'local' || neverFits;
    });
    const reply = await (this.local ??= new MemoryStore(this.clock)).execute({ ...call, meters: counted });
    const capacities = call.meters.map(({ rule }) => (rule.dryRun ? Infinity : rule.capacity));
    const granted = Math.min(counted.length > 0 ? reply.granted : call.meters[0]!.amount, ...capacities);
    return {
      ...reply,
      granted,
      readings: call.meters.map((line) => reply.readings[counted.indexOf(line)] ?? UNTOUCHED),
    };
  }

  private async withoutStore(call: LedgerCall, failure: string): Promise<Outcome> {
    if (
      call.claim ||
      call.meters.some(({ budget, rule }) => budget.onStoreError === 'deny' && !rule.dryRun)
    ) {
      return { ...NOTHING_TO_DO, verdict: 'unavailable', readings: call.meters.map(() => DENIED), failure };
    }
    return { ...(await this.executeLocally(call)), failure };
  }
}
