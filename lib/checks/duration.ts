import { describe, type EnvText, invalid, type Reader } from './readers';

/** A number with a unit, such as `'500ms'`, `'10s'`, `'2 min'`, `'1h30m'` or `'30d'`. It is checked when it is read. */
export type Duration = `${number}${'ms' | 's' | 'm' | 'h' | 'd' | 'w'}` | EnvText;

const DAY_MS = 86_400_000;

const UNITS: readonly (readonly [RegExp, number])[] = [
  [/^(ms|msecs?|millis|milliseconds?)$/i, 1],
  [/^(s|secs?|seconds?)$/i, 1000],
  [/^(m|mins?|minutes?)$/i, 60_000],
  [/^(h|hrs?|hours?)$/i, 3_600_000],
  [/^(d|days?)$/i, DAY_MS],
  [/^(w|weeks?)$/i, 7 * DAY_MS],
];

const PART = /((?:\d{1,3}(?:_\d{3}){1,4}|\d{1,15})(?:\.\d{1,9})?)\s*([a-z]+)\s*/giy;

function notADuration(path: string, why = ''): never {
  return invalid(
    path,
    `must be a duration with a unit (ms, s, m, h, d or w), such as '500ms' or '5m'${why}.`,
  );
}

function readParts(text: string, path: string): number {
  if (/^[\d._]+$/.test(text)) notADuration(path, '. A bare number could mean seconds or milliseconds');
  const parts = [...text.matchAll(PART)];
  if (text === '' || parts.map(([part]) => part).join('') !== text) notADuration(path);
  const hasClockUnit = parts.some(([, , unit]) => /^[hs]/i.test(unit!));

  let [total, previous] = [0, Infinity];
  for (const [, number, unit] of parts) {
    if (unit === 'M' && !hasClockUnit)
      invalid(path, "has the unit M, which could mean minutes or months. Write 'min', or days.");
    if (/^(mo|y)/i.test(unit!))
      invalid(path, 'is in months or years, which vary in length. Write days, or in a limit use perMonth.');
    const unitMs = UNITS.find(([names]) => names.test(unit!))?.[1] ?? notADuration(path);
    if (unitMs >= previous) invalid(path, "must go from larger units to smaller, as in '1m30s'.");
    total += Number(number!.replaceAll('_', '')) * (previous = unitMs);
  }
  return total;
}

/** @internal A duration that may be zero, in milliseconds. */
export const durationOrZero: Reader<number> = (value, path) => {
  if (typeof value !== 'string') return notADuration(path, `, but is ${describe(value)}`);
  const ms = readParts(value.trim(), path);
  if (ms > 0 && ms < 1) invalid(path, 'must be at least 1ms.');
  if (ms > 3650 * DAY_MS) invalid(path, 'must be at most 3650d.');
  return Math.round(ms);
};

/** @internal */
export const duration: Reader<number> = (value, path) =>
  durationOrZero(value, path) || invalid(path, 'must be longer than zero.');

/** @internal A duration for a timer. Node fires one of more than 24.8 days at once. */
export const timeout: Reader<number> = (value, path) => {
  const ms = duration(value, path);
  return ms <= 24 * DAY_MS ? ms : invalid(path, 'must be at most 24d.');
};
