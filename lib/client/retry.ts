import type { Outgoing } from './outgoing';

const IDEMPOTENT = ['GET', 'HEAD', 'OPTIONS', 'PUT', 'DELETE'];

function retryAfterMs(response: Response | undefined): number {
  const value = response?.headers.get('retry-after') ?? '';
  const ms = /^\d+$/.test(value) ? Number(value) * 1000 : Date.parse(value) - Date.now();
  return ms > 0 ? ms : 0;
}

/**
 * How long to wait before sending the request again, or `undefined` if it must not be. With no response the
 * network failed. A 429 comes before the handler; after a 503 or a lost connection the handler may have run.
 */
export function retryDelay(
  request: Outgoing,
  response: Response | undefined,
  retriesSoFar: number,
): number | undefined {
  const maybeRan = response === undefined || response.status === 503;
  const safe = maybeRan ? IDEMPOTENT.includes(request.method) : response.status === 429;
  if (!safe || request.stream) return undefined;
  const backoff = Math.min(100 * 2 ** retriesSoFar, 2000);
  return retryAfterMs(response) + backoff * (0.5 + Math.random() / 2);
}
