// The input and the reply of the script. `lua/request.lua` describes both.
import { ALGORITHMS } from '../algorithms';
import type { Meter, Operation, Reading, Rule, StoreCall, StoreReply } from '../store';

const OPERATIONS: Record<Operation, number> = {
  consume: 1,
  consumeAtMost: 2,
  check: 3,
  peek: 4,
  charge: 5,
  refund: 6,
  reset: 7,
  block: 8,
};
const VERDICTS = [undefined, 'allowed', 'limited', 'used', 'forgotten'] as const;

export interface EpochCheck {
  readonly key: string;
  readonly knownId: number;
  readonly knownFloor: number;
  readonly floorAfterLoss: number;
  readonly highestCredibleFloor: number;
  readonly refresh: boolean;
  readonly knownServers: string;
}

export interface ScriptInput {
  readonly calls: readonly StoreCall[];
  /** The app's clock, if it replaces Redis's. */
  readonly now: number | undefined;
  /** By Redis's clock. */
  readonly notAfter: number;
  readonly epoch: EpochCheck | undefined;
}

export interface ScriptOutput {
  readonly serverTime: number;
  readonly inTime: boolean;
  readonly epochId: number;
  readonly epochFloor: number;
  readonly server: string;
  /** `undefined` for a call with a key that holds someone else's data. */
  readonly replies: readonly (StoreReply | undefined)[];
}

function encodeRule({ rule, blockKey }: Meter): string {
  const { algorithm, rate, windowMs, capacity, aligned, blockMs, dryRun } = rule;
  const { family, fractional } = ALGORITHMS[algorithm];
  const shared = blockKey !== undefined;
  return `["${algorithm}","${family}",${fractional},${rate},${windowMs},${capacity},${aligned},${blockMs},${dryRun},${shared}]`;
}

function encodeEpoch(epoch: EpochCheck | undefined): string {
  if (!epoch) return 'null';
  const { knownId, knownFloor, floorAfterLoss, highestCredibleFloor, refresh, knownServers } = epoch;
  return JSON.stringify([knownId, knownFloor, floorAfterLoss, highestCredibleFloor, refresh, knownServers]);
}

/** The arguments of EVALSHA. */
export function encode(sha: string, { calls, now, notAfter, epoch }: ScriptInput): (string | number)[] {
  const args: (string | number)[] = epoch ? [sha, 0, epoch.key] : [sha, 0];
  const ruleNumbers = new Map<Rule, number>();
  const rules: string[] = [];
  const numbers: number[] = [];

  for (const { operation, claim, meters } of calls) {
    numbers.push(OPERATIONS[operation]);
    if (claim) {
      args.push(claim.key);
      numbers.push(claim.ttlMs, claim.issuedAt, meters.length);
    } else {
      numbers.push(0, meters.length);
    }
    for (const meter of meters) {
      let number = ruleNumbers.get(meter.rule);
      if (number === undefined) ruleNumbers.set(meter.rule, (number = rules.push(encodeRule(meter))));
      numbers.push(number, meter.amount);
      if (operation === 'refund') numbers.push(meter.receipt?.at ?? -1, meter.receipt?.used ?? 0);
      args.push(meter.key);
      if (meter.blockKey !== undefined) args.push(meter.blockKey);
    }
  }
  args[1] = args.length - 2;
  args.push(
    `[${notAfter},${now ?? null},${encodeEpoch(epoch)},[${rules.join()}],${JSON.stringify(numbers)}]`,
  );
  return args;
}

export function decode(bytes: Buffer, { calls, now: appTime }: ScriptInput): ScriptOutput {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  let offset = 0;
  const next = (): number => view.getFloat64((offset += 8) - 8, true);
  const nextReading = (): Reading => {
    const used = next();
    const blockedMs = next();
    const retry = next();
    return {
      used,
      blockedMs,
      retryAfterMs: retry < 0 ? null : retry,
      resetAfterMs: next(),
      moreAfterMs: next(),
    };
  };

  const serverTime = next();
  const inTime = next() === 1;
  const epochId = next();
  const epochFloor = next();
  const now = appTime ?? Math.floor(serverTime);
  const replies = (inTime ? calls : []).map(({ operation, meters }): StoreReply | undefined => {
    const verdict = VERDICTS[next()];
    if (verdict !== 'allowed' && verdict !== 'limited')
      return verdict && { verdict, granted: 0, now, readings: [] };
    const granted = operation === 'consumeAtMost' ? next() : 0;
    return { verdict, granted, now, readings: meters.map(nextReading) };
  });
  return { serverTime, inTime, epochId, epochFloor, server: bytes.toString('latin1', offset), replies };
}
