import type { IncomingHttpHeaders } from 'node:http';
import { invalidToken, type Refusal } from '../refusal';
import type { BoundRequest } from '../tokens/binding';
import type { Exchange } from './exchange';

/** What the requests of Express, Fastify and Node have in common. */
export interface HttpRequest {
  readonly headers?: IncomingHttpHeaders;
  readonly method?: string;
  readonly url?: string;
  readonly originalUrl?: string;
  readonly ip?: string;
  readonly socket?: { readonly remoteAddress?: string };
  readonly rawBody?: Uint8Array;
  readonly raw?: { readonly stream?: { readonly endAfterHeaders: boolean } };
}

interface HttpResponse {
  readonly statusCode: number;
  readonly headersSent?: boolean;
  header(name: string, value: string): unknown;
}

export const NO_RAW_BODY = invalidToken(
  'it is bound to its request, and the body cannot be checked. Pass { rawBody: true } to NestFactory.create, ' +
    'and have a body parser for this content type',
);

export class HttpExchange implements Exchange {
  readonly sharesToken = true;

  constructor(
    readonly holder: HttpRequest,
    private readonly response?: HttpResponse,
  ) {}

  token(headerName: string): unknown {
    return this.holder.headers?.[headerName];
  }

  address(): string | undefined {
    return this.holder.ip ?? this.holder.socket?.remoteAddress;
  }

  request(): BoundRequest | Refusal {
    const { headers = {}, method = '', url = '', originalUrl = url, rawBody, raw } = this.holder;
    // HTTP/2 can send a body without announcing it in either header.
    const hasBody =
      Number(headers['content-length'] ?? 0) !== 0 ||
      headers['transfer-encoding'] !== undefined ||
      (headers['content-length'] === undefined && raw?.stream?.endAfterHeaders === false);
    return hasBody && rawBody === undefined ? NO_RAW_BODY : { method, path: originalUrl, body: rawBody };
  }

  setHeader(name: string, value: string): void {
    if (!this.response?.headersSent) this.response?.header(name, value);
  }

  failed(): boolean {
    return this.response !== undefined && this.response.statusCode >= 400;
  }
}
