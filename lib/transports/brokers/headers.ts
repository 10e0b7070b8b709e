import { hasMethod, isObject } from '../exchange';

interface NatsHeaders {
  keys(): string[];
  values(name: string): string[];
}

/** What Nest's contexts for RabbitMQ and Kafka, NATS, and MQTT have. */
interface BrokerContext {
  getMessage?(): { headers?: unknown; properties?: { headers?: unknown } } | undefined;
  getHeaders?(): unknown;
  getPacket?(): { properties?: { userProperties?: unknown } } | undefined;
}

function entriesOf(context: BrokerContext): [name: string, value: unknown][] {
  const message = context.getMessage?.();
  const headers =
    message?.properties?.headers ??
    message?.headers ??
    context.getHeaders?.() ??
    context.getPacket?.()?.properties?.userProperties;
  if (!hasMethod(headers, 'keys')) return isObject(headers) ? Object.entries(headers) : [];
  const nats = headers as NatsHeaders;
  return nats.keys().map((name) => [name, nats.values(name)]);
}

/** Brokers keep a name's letter case, and may give bytes. A header that is there twice gives a list, which is no token. */
export function brokerHeader(context: object, wanted: string): unknown {
  const values = entriesOf(context)
    .flatMap(([name, value]) => (name.toLowerCase() === wanted ? value : []))
    .map((value) => (Buffer.isBuffer(value) ? value.toString() : value));
  return values.length > 1 ? values : values[0];
}
