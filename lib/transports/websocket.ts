import type { SecureSocketException } from '../exceptions';
import { type Exchange, isObject } from './exchange';

interface Client {
  /** socket.io */
  readonly handshake?: { readonly address?: string };
  /** ws */
  readonly _socket?: { readonly remoteAddress?: string };
  send?(text: string): void;
}

/** A message. Its token was checked when the client connected: see `handshake.ts`. */
export function websocketExchange([first]: unknown[]): Exchange {
  const client: Client = isObject(first) ? first : {};
  return {
    holder: client,
    sharesToken: true,
    token: () => undefined,
    address: () => client.handshake?.address ?? client._socket?.remoteAddress,
    async toError(exception: SecureSocketException): Promise<Error> {
      const body = exception.getResponse();
      // Nest reports an exception with `client.emit`, which on a plain ws client never leaves the process.
      if (!client.handshake) client.send?.(JSON.stringify({ event: 'exception', data: body }));
      const { WsException } = await import('@nestjs/websockets');
      return new WsException(body);
    },
  };
}
