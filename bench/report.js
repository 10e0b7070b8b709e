const { percentile } = require('./process');

const median = (values) => percentile(values, 0.5);
const whole = (value) => Number(value.toPrecision(3)).toLocaleString('en-US');
const times = (ratio) => `${ratio < 10 ? (Math.floor(ratio * 100) / 100).toFixed(2) : ratio.toFixed(1)}×`; // down, so that a miss never reads as its target
const table = (head, rows) =>
  [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');

/** For each comparison, the ratio in each round of ours to that round's fastest peer. */
function ratiosOf(results) {
  return results.flatMap(({ scenario, samples }) =>
    scenario.comparisons.map(([title, ours, peers, target]) => {
      const ratios = samples[ours].map(
        ({ perSecond }, round) =>
          perSecond / Math.max(...peers.map((peer) => samples[peer][round].perSecond)),
      );
      return { title, target, ratio: median(ratios), low: Math.min(...ratios), high: Math.max(...ratios) };
    }),
  );
}

function tables({ results, bytes, costs }) {
  const ratios = ratiosOf(results).map(({ title, target, ratio, low, high }) => [
    title,
    times(ratio),
    `${times(low)} to ${times(high)}`,
    target ? `${target}×, ${ratio >= target ? 'met' : '**missed**'}` : '',
  ]);
  const figures = results.flatMap(({ scenario, samples }) =>
    Object.entries(samples).map(([name, rounds], i) => {
      const of = (field) => median(rounds.map((round) => round[field]));
      const stall = 'stallMs' in rounds[0] ? ` (longest event-loop stall ${whole(of('stallMs'))} ms)` : '';
      return [
        i === 0 ? scenario.title : '',
        name + stall,
        whole(of('perSecond')),
        of('p99Ms').toFixed(2),
        of('redisUs').toFixed(1),
      ];
    }),
  );
  return [
    table(['Work', 'Median ratio', 'Spread', 'Target'], ratios),
    table(['Work', 'Contender', 'A second', 'p99, ms', 'Redis CPU each, µs'], figures),
    bytes && table(['In Redis', 'Bytes'], bytes),
    costs &&
      table(
        ['Keys of sliding-window', 'Decisions a second', 'Redis CPU each, µs'],
        costs.map(([keys, rate, cpu]) => [whole(keys), whole(rate), cpu.toFixed(1)]),
      ),
  ]
    .filter(Boolean)
    .join('\n\n');
}

/** What a million calls a second would take, with every core 60% busy. */
function sizing({ results }) {
  const cores = (microseconds) => Math.ceil(microseconds / 0.6);
  const rows = [
    ['`gcra`, a few busy subjects', 'Limiter, 64 in flight', 'ours gcra'],
    ['`sliding-window`, a few busy subjects', 'Limiter, 1 s window', 'ours sliding-window'],
    [
      'Many subjects, so that each call travels alone (an upper bound)',
      'Limiter, one in flight',
      'ours sliding-window',
    ],
    ['Fastify routes with a pairwise token and a limit', 'Fastify, pairwise token', 'ours'],
  ].map(([work, title, name]) => {
    const rounds = results.find(({ scenario }) => scenario.title === title).samples[name];
    const of = (field) => median(rounds.map((round) => round[field]));
    return [work, cores(of('redisUs')), cores(1e6 / of('perSecond'))];
  });
  return table(['Work', 'Redis masters', 'Node processes'], rows);
}

/** Bars from 1×, on a logarithmic scale, with the spread as a line and the target as a tick. */
function chart({ results }) {
  const rows = ratiosOf(results);
  const x = (ratio) => (450 + 62 * Math.log2(ratio)).toFixed(1);
  const bottom = 34 + rows.length * 26;
  const grid = [0.5, 1, 2, 4, 8, 16, 32].map(
    (ratio) =>
      `<path d="M${x(ratio)} 28V${bottom}" stroke="${ratio === 1 ? '#555' : '#ddd'}"/><text x="${x(ratio)}" y="20" text-anchor="middle">${ratio}×</text>`,
  );
  const bars = rows.map(({ title, ratio, low, high, target }, i) => {
    const y = 46 + i * 26;
    return (
      `<text x="10" y="${y + 4}">${title}</text><path d="M${x(1)} ${y}H${x(ratio)}" stroke="${ratio < target ? '#e08a3c' : '#5b9bd5'}" stroke-width="16"/>` +
      `<path d="M${x(low)} ${y}H${x(high)}" stroke="#123"/>${target ? `<path d="M${x(target)} ${y - 11}v22" stroke="#c00" stroke-width="2"/>` : ''}` +
      `<text x="${Number(x(Math.max(high, target ?? 1, 1))) + 6}" y="${y + 4}">${times(ratio)}</text>`
    );
  });
  const note = `<text x="10" y="${bottom + 20}" fill="#555">Throughput relative to the fastest peer of each round. Bar: median. Line: lowest to highest round. Red tick: target.</text>`;
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 860 ${bottom + 32}" font-family="sans-serif" font-size="13"><rect width="100%" height="100%" fill="#fff"/>\n${[...grid, ...bars, note].join('\n')}\n</svg>\n`;
}

module.exports = { tables, sizing, chart };
