import { StoreError } from '../store';

const MAX_USED_TOKENS = 500_000;

/** Used-token records, dropped a second's worth at a time once expired, and never before. */
export class UsedTokens {
  private readonly expiries = new Map<string, number>();
  private readonly keysBySecond = new Map<number, string[]>();
  private sweptSecond = 0;

  has(key: string, now: number): boolean {
    return (this.expiries.get(key) ?? now) > now;
  }

  add(key: string, now: number, ttlMs: number): void {
    this.sweep(now);
    if (this.expiries.size >= MAX_USED_TOKENS) {
      throw new StoreError(`the embedded store is full: it holds ${MAX_USED_TOKENS} live used tokens`);
    }
    this.expiries.set(key, now + ttlMs);
    const second = Math.ceil((now + ttlMs) / 1000);
    const keys = this.keysBySecond.get(second);
    if (keys) keys.push(key);
    else this.keysBySecond.set(second, [key]);
  }

  private sweep(now: number): void {
    const current = Math.floor(now / 1000);
    if (current === this.sweptSecond) return;
    this.sweptSecond = current;
    for (const [second, keys] of this.keysBySecond) {
      if (second > current) continue;
      for (const key of keys) if (!this.has(key, now)) this.expiries.delete(key);
      this.keysBySecond.delete(second);
    }
  }
}
