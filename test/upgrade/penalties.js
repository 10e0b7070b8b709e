// A block or a debt that one version has set holds in the other, for just as long.
const assert = require('node:assert/strict');
const { ALGORITHMS } = require('./algorithms');
const { route } = require('./app');
const { bothWays } = require('./both-ways');
const { eventually } = require('../support/eventually');

const MINUTE = 60_000;
const REFUSED = 'rate_limit_exceeded';

async function assertBlocked({ limiter }, key, limit, forMs) {
  const { allowed, retryAfterMs } = await limiter.consume(key, limit);
  assert.deepEqual({ allowed, retryAfterMs }, { allowed: false, retryAfterMs: forMs }, key);
}

async function assertAllowed({ limiter }, key, limit) {
  assert.equal((await limiter.consume(key, limit)).allowed, true, key);
}

function blockTests(context, name, fields) {
  bothWays(context, `${name}, blockFor and block()`, async ({ clock, startBoth }) => {
    const plain = { ...fields, perMinute: 1 };
    const strict = { ...plain, blockFor: '10m' };
    const [first, second] = await startBoth({
      controllers: ({ RateLimit }) => [route('login', RateLimit(strict))],
    });

    assert.deepEqual([await first.post('login'), await first.post('login')], ['ok', REFUSED]);
    await assertAllowed(first, 'refused', strict);
    await assertBlocked(first, 'refused', strict, 10 * MINUTE);
    for (const key of ['blocked', 'lifted', 'extended']) await first.limiter.block(key, plain, '10m');

    // The counts have run out by now, so only the blocks can refuse.
    clock.advance('4m');
    assert.equal(await second.post('login'), REFUSED);
    await assertBlocked(second, 'refused', strict, 6 * MINUTE);
    for (const key of ['blocked', 'lifted']) await assertBlocked(second, key, plain, 6 * MINUTE);
    await second.limiter.reset('lifted', plain);
    await assertAllowed(first, 'lifted', plain);
    await second.limiter.block('extended', plain, '20m');
    // A write by the other version must keep the block that it finds.
    await second.limiter.charge('blocked', plain, 1);

    clock.advance('4m');
    await assertBlocked(first, 'blocked', plain, 2 * MINUTE);
    await assertBlocked(first, 'refused', strict, 2 * MINUTE);

    clock.advance('2m');
    assert.equal(await second.post('login'), 'ok');
    await assertAllowed(second, 'refused', strict);
    await assertAllowed(second, 'blocked', plain);
    await assertBlocked(first, 'extended', plain, 14 * MINUTE);
  });
}

function debtTests(context, name, fields) {
  bothWays(context, `${name}, charge() and finalCost`, async ({ clock, startBoth }) => {
    const limit = { ...fields, perMinute: 10 };
    const owed = name === 'leaky-bucket' ? 25.5 : 25;
    const [first, second] = await startBoth({
      limits: { billed: { ...limit, key: () => 'settled', cost: 2, finalCost: () => owed } },
      controllers: ({ RateLimit }) => [route('billed', RateLimit('billed'))],
    });
    const usedOf = async ({ limiter }, key, limits) => (await limiter.peek(key, limits)).used;

    await first.limiter.charge('charged', limit, owed);
    assert.equal(await first.post('billed'), 'ok');
    await eventually(async () => assert.equal(await usedOf(first, 'settled', 'billed'), owed));
    assert.equal(await second.post('billed'), REFUSED);

    const debts = { charged: limit, settled: 'billed' };
    for (const [key, limits] of Object.entries(debts)) {
      assert.equal(await usedOf(second, key, limits), owed, key);
      await second.limiter.charge(key, limits, 5);
      assert.equal(await usedOf(first, key, limits), owed + 5, key);
      await first.limiter.refund(key, limits, 3);
      assert.equal(await usedOf(second, key, limits), owed + 2, key);
    }

    const { retryAfterMs } = await first.limiter.peek('charged', limit);
    assert(retryAfterMs >= MINUTE, `${retryAfterMs} ms is too short for this debt`);
    clock.advance(retryAfterMs - 1000);
    await assertBlocked(second, 'charged', limit, 1000);
    clock.advance(1000);
    await assertAllowed(second, 'charged', limit);
  });
}

function penaltyTests(context) {
  for (const [name, fields] of Object.entries(ALGORITHMS)) {
    blockTests(context, name, fields);
    debtTests(context, name, fields);
  }
}

module.exports = { penaltyTests };
