import { startRedis } from '../support/app';
import { runNode } from '../support/files';

async function underCap(megabytes, args, env = {}) {
  const { code, stdout, stderr } = await runNode(
    [`--max-old-space-size=${megabytes}`, '--expose-gc', 'test/faults/bounds.js', ...args],
    { env },
  );
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  return JSON.parse(stdout);
}

it('holds a million distinct keys in a bounded heap, and pushes out no used token', async () => {
  const { growthMb, replay } = await underCap(128, ['keys']);
  expect(growthMb).toBeLessThan(5);
  expect(replay).toBe('used_token');
});

it('refuses new tokens when full of live ones, and takes them again once those expire', async () => {
  expect(await underCap(192, ['tokens'])).toEqual({
    results: { accepted: 499_999, store_unavailable: 1 },
    replay: 'used_token',
    later: 'accepted',
  });
});

it('bounds the refusal cache', async () => {
  expect((await underCap(96, ['refusals', (await startRedis()).url])).growthMb).toBeLessThan(5);
});

it('bounds what waits for a frozen Redis', async () => {
  const server = await startRedis();
  expect(await underCap(128, ['frozen', server.url], { REDIS_PID: `${server.child.pid}` })).toEqual({
    waiting: 20_000,
  });
});
