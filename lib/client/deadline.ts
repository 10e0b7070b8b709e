import { setMaxListeners } from 'node:events';
import { finished } from 'node:stream';

/**
 * The time limit of one call, joined with the caller's own signal. It leaves nothing behind when it ends, as
 * `AbortSignal.timeout` and `AbortSignal.any` would.
 */
export class Deadline {
  private readonly controller = new AbortController();
  private readonly timer: NodeJS.Timeout;
  private readonly at: number;

  constructor(
    ms: number,
    private readonly callers: AbortSignal | null | undefined,
  ) {
    callers?.throwIfAborted();
    // One signal may serve any number of calls at once. `fetch` lifts this bound too.
    if (callers instanceof EventTarget) setMaxListeners(Infinity, callers);
    callers?.addEventListener('abort', this.follow);
    this.at = performance.now() + ms;
    const expire = (): void => this.abort(new DOMException(`No answer within ${ms} ms`, 'TimeoutError'));
    this.timer = setTimeout(expire, ms).unref();
  }

  get signal(): AbortSignal {
    return this.controller.signal;
  }

  get leftMs(): number {
    return this.at - performance.now();
  }

  /** Ends once the body has been read or cancelled. One that is left unread has its connection freed at the limit. */
  endWith(response: Response): Response {
    if (!response.body || response.headers.get('content-length') === '0') this.end();
    else finished(response.body as never, () => this.end());
    return response;
  }

  end(): void {
    clearTimeout(this.timer);
    this.callers?.removeEventListener('abort', this.follow);
  }

  private readonly follow = (): void => this.abort(this.callers!.reason);

  private abort(reason: unknown): void {
    this.end();
    this.controller.abort(reason);
  }
}

export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason as Error);
    signal.addEventListener('abort', abort);
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
    if (signal.aborted) abort();
  });
}
