// Redis and other servers live in real time. These are taken at load, so that a test's fake timers miss them.
import { AsyncLocalStorage } from 'node:async_hooks';
import { performance } from 'node:perf_hooks';
import timers from 'node:timers';

export const monotonic: () => number = performance.now.bind(performance);
export const { setImmediate, clearInterval, setTimeout, clearTimeout } = timers;

const { setInterval: repeat } = timers;
const outsideRequests = AsyncLocalStorage.snapshot();

/** Its work belongs to no request, so it must not join the trace of the one that happens to start it. */
export const setInterval = (work: () => void, ms: number): NodeJS.Timeout =>
  outsideRequests(() => repeat(work, ms));

/** Keeps no process alive. */
export const pause = (ms: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, ms).unref());
