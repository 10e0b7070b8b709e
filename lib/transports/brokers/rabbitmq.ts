// With `noAck: false` a handler settles its message. A refused one never reaches it, and would keep its place among
// those that the consumer may prefetch for good.
import { finalize, isObservable } from 'rxjs';
import { attachment } from '../../model/attachment';
import { RateLimitExceededException, type SecureSocketException } from '../../model/exceptions';
import { Log } from '../../model/log';
import { setTimeout } from '../../model/real-time';
import { Acknowledgements, type Channel, type Message } from './acknowledgements';

/** RabbitMQ delivers a requeued message again at once, so it is held first. A held one takes up a prefetched place. */
const SHORTEST_HOLD_S = 1;
const LONGEST_HOLD_S = 5;

interface RmqContext {
  getMessage(): Message;
  getChannelRef(): Channel;
}

interface Handler {
  (data: unknown, context: RmqContext): unknown;
  readonly isEventHandler?: boolean;
}

interface RmqServer {
  readonly noAck: unknown;
  getHandlerByPattern: (this: RmqServer, pattern: string) => Handler | null;
}

/** A message that RabbitMQ waits to hear about. */
class Delivery {
  /** Set while the last word of the guards is a refusal. */
  refusal: SecureSocketException | undefined;
  private readonly message: Message;
  private readonly acknowledgements: Acknowledgements;

  constructor(
    context: RmqContext,
    private readonly isEvent: boolean,
  ) {
    this.message = context.getMessage();
    this.acknowledgements = Acknowledgements.delivered(context.getChannelRef(), this.message);
  }

  /** Call when Nest has finished with it, exception filters included. */
  conclude(): void {
    const { refusal, message, acknowledgements } = this;
    if (!refusal) return;
    const holdSeconds = this.holdSecondsFor(refusal);
    if (holdSeconds !== undefined) {
      setTimeout(() => acknowledgements.reject(message, true), holdSeconds * 1000).unref();
    } else if (acknowledgements.reject(message, false)) {
      log.warnOnce(
        'A refused RabbitMQ message was rejected. Such messages are lost unless their queue has a dead-letter exchange.',
      );
    }
  }

  /** Nothing if the message is not to come again. */
  private holdSecondsFor(refusal: SecureSocketException): number | undefined {
    const senderIsTold = !this.isEvent && Boolean(this.message.properties.replyTo);
    const retryAfter = refusal instanceof RateLimitExceededException ? refusal.retryAfter : 0;
    if (refusal.getStatus() <= 403 || retryAfter === null || senderIsTold) return undefined;
    return Math.min(Math.max(retryAfter, SHORTEST_HOLD_S), LONGEST_HOLD_S);
  }
}

const log = new Log();
const watchedServers = new WeakSet<object>();

/** By Nest's context for the message. */
export const deliveries = attachment<Delivery>();

function concluding(handler: Handler): Handler {
  return new Proxy(handler, {
    async apply(_, self, args: Parameters<Handler>): Promise<unknown> {
      const delivery = new Delivery(args[1], handler.isEventHandler === true);
      deliveries.set(args[1], delivery);
      let result: unknown;
      try {
        result = await Reflect.apply(handler, self, args);
        return isObservable(result) ? result.pipe(finalize(() => delivery.conclude())) : result;
      } finally {
        if (!isObservable(result)) delivery.conclude();
      }
    },
  });
}

/**
 * Only Nest's server knows whether it consumes with `noAck`, under which a rejection would close the channel. No hook
 * hands that server over, so this extends its class.
 */
export async function watchRabbitMq(): Promise<void> {
  const { ServerRMQ } = await import('@nestjs/microservices');
  const prototype = ServerRMQ.prototype as unknown as RmqServer;
  if (watchedServers.has(prototype)) return;
  watchedServers.add(prototype);
  const { getHandlerByPattern } = prototype;
  prototype.getHandlerByPattern = function (pattern) {
    const handler = getHandlerByPattern.call(this, pattern);
    return handler && !this.noAck ? concluding(handler) : handler;
  };
}
