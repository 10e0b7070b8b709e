import { clearTimeout, setImmediate, setTimeout } from 'node:timers';
import { StoreError } from '../store';

/** Settles as `work` does, or rejects after `ms`. */
export function within<T>(ms: number, work: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    // After a stall of the event loop, timers run before sockets are read. Let a waiting reply win.
    const timer = setTimeout(
      () => setImmediate(() => reject(new StoreError('no answer in time'))),
      Math.ceil(ms),
    );
    work.then(
      (value) => {
        clearTimeout(timer);
        resolve(value);
      },
      (error: Error) => {
        clearTimeout(timer);
        reject(error);
      },
    );
  });
}

/** Translates this process's monotonic time to a Redis server's clock, erring early. */
export class ServerClock {
  private offset = -Infinity;

  /** The server read its clock between `sentAt` and now, which bounds the offset on both sides. */
  observe(serverTime: number, sentAt: number): void {
    this.offset = Math.min(Math.max(this.offset, serverTime - performance.now()), serverTime - sentAt);
  }

  translate(localTime: number): number {
    return Math.floor(localTime + this.offset);
  }
}
