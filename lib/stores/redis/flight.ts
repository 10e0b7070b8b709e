import type { Clock } from '../../model/clock';
import { monotonic, pause } from '../../model/real-time';
import { Overloaded, Resharded, StoreError } from '../store';
import { type Claims, sortOutClaims, turnAway } from './claims';
import type { Argument } from './command';
import {
  isAboutKeys,
  isCrossSlot,
  isMissingScript,
  isOutage,
  isReply,
  redirectOf,
  SILENT,
  toStoreError,
} from './errors';
import type { Link } from './link';
import type { LossWatch } from './loss-watch';
import type { Notices } from './notices';
import type { Outages } from './outages';
import { Reply } from './reply';
import type { Router } from './router';
import type { Script } from './scripts';
import type { Stopwatch, Watched } from './stopwatch';
import { Encoding, type Waiter } from './wire';

/** Redis keeps keys this much longer under the app's clock, since it expires them in real time. */
const APP_CLOCK_SLACK_MS = 60_000;
const MAX_LATE_ARRIVALS = 8;
const MOVING_SLOT_PAUSE_MS = 20;

const RESHARDED = new Resharded('its keys are on several shards');
const MOVING = new StoreError('its slot is being moved');
const BACKLOG = new Overloaded('too many calls are ahead of it');

/** Calls that travel together. */
export interface Batch {
  readonly script: Script;
  /** The hash tag of all its keys. Left out if the server has no shards. */
  readonly tag: string | undefined;
  readonly waiters: readonly Waiter[];
  /** The app's clock, if it replaces Redis's. */
  readonly appTime?: number;
  /** How much of the timeout earlier calls of the same request have used. */
  readonly spentMs?: number;
  /** A heartbeat checks its marker and renews it. A probe also goes where other calls fail at once. */
  readonly purpose?: 'heartbeat' | 'probe';
}

/** What all flights share. */
export interface Airspace {
  readonly timeoutMs: number;
  readonly clock: Clock;
  readonly router: Router;
  readonly stopwatch: Stopwatch;
  readonly outages: Outages;
  readonly lossWatch: LossWatch;
  readonly notices: Notices;
  markerOf(tag: string | undefined): string | undefined;
  /** Before a write to a link. */
  writing(link: Link): void;
  /** Tokens have been recorded, which could be replayed for this long. */
  claimed(forMs: number): void;
  failed(address: string, tag: string | undefined, error: StoreError): void;
  /** These calls have their outcomes. */
  landed(count: number): void;
}

/** One attempt to send a batch. */
interface Sending {
  readonly link: Link;
  readonly marker: string | undefined;
  readonly claims: Claims | undefined;
  readonly encoding: Encoding;
  readonly sentAt: number;
}

const hasClaim = ({ call }: Waiter): boolean => call.claim !== undefined;

/**
 * One batch, from its sending until each call has an outcome or an error. It is sent again only on an answer that
 * proves that nothing ran: too late, no such script, a redirect, a higher floor, or an objection to its keys.
 */
export class Flight implements Watched {
  place = -1;
  private waiters: readonly Waiter[];
  private address = '';
  private link: Link | undefined;
  private startedAt = 0;
  private transmittedAt = 0;
  private lateArrivals = 0;
  private slotIsMoving = false;

  constructor(
    private readonly space: Airspace,
    private readonly batch: Batch,
  ) {
    this.waiters = batch.waiters;
  }

  start(): void {
    this.space.stopwatch.watch(this);
    this.startedAt = this.space.stopwatch.now();
    this.send();
  }

  /** While the link answers the calls ahead of this one, Redis is not silent, and this one only waits its turn. */
  tick(now: number): void {
    const { timeoutMs } = this.space;
    if (this.slotIsMoving && now - this.startedAt >= timeoutMs) {
      return this.refuse(MOVING);
    }
    const silentMs = now - Math.max(this.startedAt, this.link?.answeredAt ?? 0);
    if (silentMs >= timeoutMs) return this.fail(SILENT);
    // Its request is out of time. It stays watched, to see whether Redis is silent for a whole timeout.
    if (silentMs >= this.patienceMs()) this.giveUp(SILENT, silentMs);
  }

  private patienceMs(): number {
    const { timeoutMs } = this.space;
    return Math.max(timeoutMs - (this.batch.spentMs ?? 0), timeoutMs / 10);
  }

  /** `asked` is the node to which a slot is moving. */
  private send(asked?: string): void {
    if (this.waiters.length === 0) return this.space.stopwatch.unwatch(this);
    const { router, outages } = this.space;
    const { tag, purpose } = this.batch;
    if (router.isSharded && tag === undefined) return this.reject(RESHARDED);

    const address = (this.address = asked ?? router.addressOf(tag));
    const barrier = purpose === 'probe' ? undefined : outages.barrier(address);
    if (barrier) return this.reject(barrier);
    this.link = router.linkIfReady(address);
    const notYet = this.link ? this.link.wake(monotonic()) : router.open(address);
    if (!notYet) return this.transmit(this.link!, asked !== undefined);
    (notYet as Promise<unknown>).then(
      () => this.send(asked),
      (error) => this.fail(error),
    );
  }

  private transmit(link: Link, asking: boolean): void {
    const { space, batch } = this;
    const hasClaims = this.waiters.some(hasClaim);
    const marker = hasClaims || batch.purpose === 'heartbeat' ? space.markerOf(batch.tag) : undefined;
    if (marker) space.lossWatch.visit(marker, link);
    const claims = hasClaims ? this.sortOutClaims() : undefined;
    if (this.waiters.length === 0) return;

    const encoding = new Encoding(batch.script, this.waiters);
    const sending = { link, marker, claims, encoding, sentAt: monotonic() };
    const args = this.argumentsOf(sending);
    this.transmittedAt = space.stopwatch.now();
    space.writing(link);
    const evaluate = (withText: boolean): void =>
      void link.evaluate(batch.script, args, asking, withText).then(
        (bytes) => this.guard(() => this.receive(sending, new Reply(bytes))),
        (error) =>
          this.guard(() =>
            isMissingScript(error) && !withText ? evaluate(true) : this.recover(link, error),
          ),
      );
    evaluate(false);
  }

  private argumentsOf({ link, marker, claims, encoding, sentAt }: Sending): Argument[] {
    const { appTime = 0, purpose } = this.batch;
    const estimate = link.clock.translate(sentAt);
    // No claim may land after the record of an earlier use could have expired.
    const notAfter = estimate + Math.min(this.patienceMs(), claims?.usefulMs ?? Infinity);
    const args: Argument[] = marker ? ['', 0, marker] : ['', 0];
    const input = encoding.write(args, { notAfter, estimate, readsTime: link.readsTime, appTime });
    args[1] = args.length - 2;
    args.push(input);
    if (claims || marker) args.push((claims?.ttlMs ?? 0) + (appTime ? APP_CLOCK_SLACK_MS : 0));
    if (marker) {
      const { oldest = Infinity, newest = 0 } = claims ?? {};
      args.push(...this.space.lossWatch.argumentsFor(marker, link, oldest, newest, purpose === 'heartbeat'));
    }
    return args;
  }

  /** An answer that cannot be read must not leave its calls waiting. */
  private guard(step: () => void): void {
    try {
      step();
    } catch (error) {
      this.fail(error);
    }
  }

  private receive({ link, marker, claims, encoding, sentAt }: Sending, reply: Reply): void {
    const { space, batch } = this;
    const { serverTime } = reply;
    if (link.readsTime) link.clock.observe(serverTime, sentAt);
    if (marker && reply.marker)
      space.lossWatch.learn(marker, link, reply.marker, serverTime, batch.purpose === 'heartbeat');
    if (claims) space.claimed(claims.replayableMs);
    // With no clock in scripts, only the answer shows that the claims landed in time.
    if (claims && !link.readsTime) this.turnAwayExpired();

    if (this.waiters.length === 0) return this.space.stopwatch.unwatch(this);
    if (!reply.ran) {
      // It was late for standing behind calls that ran. A link on which none can is as good as silent.
      if (this.transmittedAt <= link.ranAt) link.answeredAt = this.space.stopwatch.now();
      return ++this.lateArrivals > MAX_LATE_ARRIVALS ? this.refuse(BACKLOG) : this.send();
    }
    const answeredAt = this.space.stopwatch.now();
    const silentMs = answeredAt - Math.max(this.startedAt, link.answeredAt);
    link.ranAt = link.answeredAt = answeredAt;
    const failure = encoding.answer(reply, batch.appTime ?? Math.floor(serverTime));
    if (failure && !this.batch.purpose) this.notice(failure);
    this.space.stopwatch.unwatch(this);
    this.land(silentMs);
  }

  private recover(link: Link, error: unknown): void {
    const { router } = this.space;
    const redirect = redirectOf(error);
    if (redirect) {
      // The first redirect is followed at once. More mean that the nodes have not yet agreed.
      const again = this.slotIsMoving;
      this.slotIsMoving = true;
      const moved = redirect.kind === 'MOVED' ? redirect.slot : undefined;
      const address = redirect.kind === 'TRYAGAIN' ? undefined : router.follow(redirect.address, link, moved);
      const resend = (): void => this.send(redirect.kind === 'ASK' ? address : undefined);
      return again || !address ? void pause(MOVING_SLOT_PAUSE_MS).then(resend) : resend();
    }
    // A proxy that answers is up. Its error may be that of one shard, and the others must go on counting.
    const isOneShards = router.topology === 'proxy' && isReply(error) && !isOutage(error);
    if (!isAboutKeys(error)) return isOneShards ? this.refuse(toStoreError(error)) : this.fail(error);
    if (isCrossSlot(error) && this.batch.tag === undefined) {
      router.learnOfShards();
      return this.send();
    }
    if (this.waiters.length <= 1) return this.refuse(toStoreError(error));
    // Only the call that is at fault is to fail.
    const { waiters } = this;
    this.waiters = [];
    this.space.stopwatch.unwatch(this);
    for (const waiter of waiters) new Flight(this.space, { ...this.batch, waiters: [waiter] }).start();
  }

  /** Answers the claims that Redis cannot vouch for, and sums up the rest. */
  private sortOutClaims(): Claims {
    const now = this.space.clock.now();
    const { claims, answered } = sortOutClaims(this.waiters, now, this.space.lossWatch.floorAt(now));
    if (answered.length === 0) return claims;
    this.waiters = this.waiters.filter((waiter) => !answered.includes(waiter));
    if (this.waiters.length === 0) this.space.stopwatch.unwatch(this);
    this.space.landed(answered.length);
    return claims;
  }

  private turnAwayExpired(): void {
    const now = this.space.clock.now();
    for (const waiter of this.waiters) {
      if (now >= (waiter.call.claim?.expiresAt ?? Infinity)) turnAway(waiter, 'expired', now);
    }
  }

  /** Redis is down. */
  private fail(cause: unknown): void {
    const error = toStoreError(cause);
    // A silent socket may be dead for good, and one that answers READONLY may lead to a demoted master.
    if (this.link && (!isReply(cause) || this.batch.purpose === 'probe')) this.space.router.drop(this.link);
    if (this.batch.purpose !== 'probe') this.space.failed(this.address, this.batch.tag, error);
    this.reject(error, error === SILENT ? this.space.timeoutMs : 0);
  }

  /** Redis is up, and these calls alone fail. */
  private refuse(error: StoreError): void {
    this.notice(error);
    this.reject(error);
  }

  private notice({ message }: StoreError): void {
    this.space.notices.add(`A Redis call failed: ${message}.`);
  }

  private reject(error: StoreError, silentMs = 0): void {
    this.space.stopwatch.unwatch(this);
    this.giveUp(error, silentMs);
  }

  private giveUp(error: StoreError, silentMs: number): void {
    for (const waiter of this.waiters) waiter.reject(error);
    this.land(silentMs);
  }

  private land(silentMs: number): void {
    const { waiters } = this;
    this.waiters = [];
    for (const { call } of waiters) if (call.wait) call.wait.spentMs += silentMs;
    this.space.landed(waiters.length);
  }
}
