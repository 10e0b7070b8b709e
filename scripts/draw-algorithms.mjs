// Prints docs/algorithms.svg: the same traffic, sent through the real limiter under each algorithm.
import { NestFactory } from '@nestjs/core';
import { RateLimiter, SecureSocketModule } from 'nestjs-secure-socket';
import { ManualClock } from 'nestjs-secure-socket/testing';

const ALGORITHMS = ['sliding-window', 'sliding-log', 'fixed-window', 'token-bucket', 'gcra', 'leaky-bucket'];
const every = (step, from, to) => Array.from({ length: (to - from) / step }, (_, i) => from + i * step);
const TRAFFIC = [...every(25, 600, 1400), ...every(200, 1600, 3000), ...every(50, 3500, 6000)];

const x = (ms) => 130 + ms * 0.11;
const bottom = 50 + ALGORITHMS.length * 36;
const parts = every(1000, 0, 7000).map(
  (ms) =>
    `<path d="M${x(ms)} 44V${bottom}" stroke="#ddd"/><text x="${x(ms)}" y="${bottom + 16}" text-anchor="middle">${ms / 1000} s</text>`,
);

for (const [row, algorithm] of ALGORITHMS.entries()) {
  const clock = new ManualClock(0);
  const app = await NestFactory.createApplicationContext(
    SecureSocketModule.forRoot({ redis: false, clock }),
    { logger: false },
  );
  const y = 68 + row * 36;
  const marks = { true: [], false: [] };
  for (const ms of TRAFFIC) {
    clock.advance(ms - clock.now());
    const { allowed } = await app.get(RateLimiter).consume('key', { algorithm, perSecond: 10 });
    marks[allowed].push(`M${x(ms).toFixed(1)} ${y}v${allowed ? -16 : 7}`);
  }
  parts.push(
    `<text x="10" y="${y}">${algorithm}</text><text x="800" y="${y}">${marks.true.length} of ${TRAFFIC.length}</text>`,
    `<path d="${marks.true.join('')}" stroke="#1f6fb5" stroke-width="2"/><path d="${marks.false.join('')}" stroke="#d9822b" stroke-width="2"/>`,
  );
  await app.close();
}

console.log(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 870 ${bottom + 28}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="#fff"/>
<text x="10" y="24">A limit of 10 a second meets a burst, a trickle and a steady overload. Up: admitted. Down: refused.</text>
${parts.join('\n')}
</svg>`);
