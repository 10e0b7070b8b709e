import type { Cluster, Redis } from 'ioredis';
import { StoreError } from '../store';
import type { Client, ClientFactory } from './client-factory';
import { ServerClock, within } from './deadline';

const CONNECT_TIMEOUT_MS = 3000;
const CLUSTER_NODE_TIMEOUT_MS = 1000;
const ONLY_SERVER = 'server';

export interface ConnectionHooks {
  /** A master's answer to INFO, on the first connection. */
  surveyed(node: string, info: string): void;
  /** A working connection was closed from the other side. */
  lost(): void;
}

/** One ioredis client at a time: opened on demand, and thrown away when it fails. */
export class Connection {
  /** Set while commands can be sent. */
  ready: Client | undefined;
  private current: Client | undefined;
  private opening: Promise<Client> | undefined;
  private readonly clocks = new Map<string, ServerClock>();
  private surveyed = false;
  private closed = false;

  constructor(
    private readonly factory: ClientFactory,
    private readonly timeoutMs: number,
    private readonly hooks: ConnectionHooks,
  ) {}

  open(): Promise<Client> {
    if (this.ready) return Promise.resolve(this.ready);
    if (this.closed) return Promise.reject(new StoreError('the application has shut down'));
    return (this.opening ??= this.connect().finally(() => (this.opening = undefined)));
  }

  /** The address of the master that holds a slot. */
  nodeOf(slot: number): string {
    return (this.factory.isCluster && (this.current as Cluster | undefined)?.slots[slot]?.[0]) || ONLY_SERVER;
  }

  /** The addresses of all masters. */
  nodes(): string[] {
    return this.ready ? [...masters(this.ready).keys()] : [];
  }

  /** The clock of a node. One that has not answered yet is taken to agree with another. */
  clockOf(node: string): ServerClock {
    return this.clocks.get(node) ?? this.clocks.values().next().value!;
  }

  observeClock(node: string, serverTime: number, sentAt: number): void {
    if (!this.clocks.has(node)) this.clocks.set(node, new ServerClock());
    this.clockOf(node).observe(serverTime, sentAt);
  }

  /** Drops the socket to a node, which may be silent for good or lead to a demoted master. */
  reset(node: string): void {
    const client = this.ready;
    if (!client?.isCluster) return this.discard(client);
    masters(client).get(node)?.disconnect();
    (client as Cluster).refreshSlotsCache();
  }

  close(): void {
    this.closed = true;
    this.discard(this.current);
  }

  private async connect(): Promise<Client> {
    const client = (this.current = this.factory.create());
    // `connect()` rejects with "Connection is closed"; the cause, such as a wrong password, comes as an event.
    let cause: Error | undefined;
    let nodeError: Error | undefined;
    client.on('error', (error: Error) => (cause ??= error));
    client.on('node error', (error: Error) => (nodeError ??= error));
    try {
      const handshake = client.connect().then(() => this.survey(client));
      await within(Math.max(CONNECT_TIMEOUT_MS, this.timeoutMs), handshake);
      // After a refused SELECT, ioredis reports the error and carries on in database 0.
      if (cause?.name === 'ReplyError') throw cause;
      if (client.status !== 'ready') throw new StoreError('the connection closed');
    } catch (error) {
      this.discard(client);
      throw nodeError ?? cause ?? error;
    }
    client.once('end', () => {
      if (this.ready !== client) return;
      this.discard(client);
      this.hooks.lost();
    });
    return (this.ready = client);
  }

  /** Learns each master's clock. One master of a Cluster that answers is enough to start with. */
  private async survey(client: Client): Promise<void> {
    const visits = [...masters(client)].map(async ([node, server]) => {
      const info = this.surveyed ? undefined : await server.info().catch(() => '');
      const sentAt = performance.now();
      const [seconds, micros] = await server.time();
      this.observeClock(node, Number(seconds) * 1000 + Number(micros) / 1000, sentAt);
      if (info !== undefined) this.hooks.surveyed(node, info);
    });
    if (client.isCluster)
      await Promise.allSettled(visits.map((visit) => within(CLUSTER_NODE_TIMEOUT_MS, visit)));
    await Promise.any(visits).catch(({ errors }: AggregateError) => Promise.reject(errors[0] as Error));
    this.surveyed = true;
  }

  private discard(client: Client | undefined): void {
    if (this.ready === client) this.ready = undefined;
    client?.disconnect();
  }
}

function masters(client: Client): Map<string, Redis> {
  if (!client.isCluster) return new Map([[ONLY_SERVER, client as Redis]]);
  const nodes = (client as Cluster).nodes('master');
  return new Map(nodes.map((node) => [`${node.options.host}:${node.options.port}`, node]));
}
