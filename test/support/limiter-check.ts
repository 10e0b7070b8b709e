import { ALGORITHMS, tally, times } from './app';

/** Runs every algorithm, a stack, blocks and consumeMany, for a topology to show that all of them work on it. */
export async function expectFullLimiter(limiter, redisRatePrefix = 'rate:') {
  const keys = [...times(30, (i) => `key-${i}`), '{tag}', 'a}b', '{}'];
  const limits = [
    ...ALGORITHMS.map((algorithm) => ({ algorithm, perHour: 2 })),
    { perMinute: 2, perDay: 9, blockFor: '1m' },
    [
      { perDay: 9, name: 'stacked' },
      { algorithm: 'gcra', perHour: 2, redisRatePrefix, blockFor: '1m' },
    ],
  ];
  for (const limit of limits) {
    const outcomes = [];
    const record = async () =>
      outcomes.push(
        ...(await limiter.consumeMany(keys, limit)).map((each) => `${each.allowed} ${each.degraded}`),
      );
    for (let i = 0; i < 3; i++) await record();
    expect(tally(outcomes)).toEqual({ 'true false': 2 * keys.length, 'false false': keys.length });

    await limiter.reset(keys[0], limit);
    expect(await limiter.consumeAtMost(keys[0], limit, 5)).toMatchObject({ granted: 2, remaining: 0 });
    expect((await limiter.refund(keys[0], limit, 1)).remaining).toBe(1);
    await limiter.block(keys[0], limit, '2d');
    expect((await limiter.peek(keys[0], limit)).retryAfterMs).toBe(172_800_000);
  }
  const used = async (key) => (await limiter.peek(key, { perDay: 9, name: 'stacked' })).used;
  expect([await used(keys[0]), await used(keys[1])]).toEqual([1, 2]);
}
