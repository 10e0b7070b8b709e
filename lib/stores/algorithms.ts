/** How a limit counts. `docs/limits.md` has a table for choosing. */
export type Algorithm =
  'sliding-window' | 'sliding-log' | 'fixed-window' | 'token-bucket' | 'gcra' | 'leaky-bucket';

interface Traits {
  /** The code that runs it: a file of this name in `memory/` and in `redis/lua/`. */
  readonly family: 'log' | 'steps' | 'drip';
  readonly hasBurst: boolean;
  readonly fractional: boolean;
}

/** @internal */
export const ALGORITHMS: Readonly<Record<Algorithm, Traits>> = {
  'sliding-window': { family: 'log', hasBurst: false, fractional: false },
  'sliding-log': { family: 'log', hasBurst: false, fractional: false },
  'fixed-window': { family: 'steps', hasBurst: false, fractional: false },
  'token-bucket': { family: 'steps', hasBurst: true, fractional: false },
  gcra: { family: 'drip', hasBurst: true, fractional: false },
  'leaky-bucket': { family: 'drip', hasBurst: true, fractional: true },
};
