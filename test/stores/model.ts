/**
 * What each algorithm means, written for plainness and sharing nothing with the stores. `used` gives the least
 * and the most that may be in use, which differ only for `sliding-window`.
 */
export function modelOf({ algorithm, limit, windowMs, aligned = true }) {
  if (algorithm.startsWith('sliding')) {
    const lateness = algorithm === 'sliding-window' ? windowMs / 60 : 0;
    const hits = [];
    const within = (now, span) => hits.filter((at) => at + span > now).length;
    return {
      used: (now) => [within(now, windowMs), within(now, windowMs + lateness)],
      add: (now, units) => void hits.push(...Array(units).fill(now)),
      refund: (_, units) => void hits.splice(Math.max(0, hits.length - units)),
    };
  }

  if (algorithm === 'gcra' || algorithm === 'leaky-bucket') {
    // The theoretical arrival time, in ticks so small that a quarter of a unit is a whole number of them.
    const ticks = (now) => BigInt(now) * BigInt(limit) * 4n;
    let arrival = 0n;
    const ahead = (now) => (arrival > ticks(now) ? arrival - ticks(now) : 0n);
    const move = (now, units) => void (arrival = ticks(now) + ahead(now) + BigInt(units * 4 * windowMs));
    return {
      used: (now) => Array(2).fill(Number(ahead(now)) / (4 * windowMs)),
      add: move,
      refund: (now, units) => move(now, -units),
    };
  }

  let used = 0;
  let windowEnd = 0;
  function catchUp(now) {
    for (; used > 0 && now >= windowEnd; windowEnd += windowMs)
      used = algorithm === 'fixed-window' ? 0 : Math.max(0, used - limit);
    if (used === 0)
      windowEnd =
        (algorithm === 'fixed-window' && aligned ? Math.floor(now / windowMs) * windowMs : now) + windowMs;
    return used;
  }
  return {
    used: (now) => Array(2).fill(catchUp(now)),
    add: (now, units) => void (used = catchUp(now) + units),
    refund: (now, units) => void (used = Math.max(0, catchUp(now) - units)),
  };
}
