import { createHash } from 'node:crypto';

/** The request that a token is bound to. */
export interface BoundRequest {
  method: string;
  /** The path and query, exactly as sent: `/charges?dry=1`. */
  path: string;
  body?: string | Uint8Array;
}

/** @internal The claims that bind a token to one request: its method, and hashes of its path and body. */
export interface Binding {
  readonly htm: string;
  readonly pth: string;
  readonly bsh: string;
}

const sha256 = (data: string | Uint8Array): string => createHash('sha256').update(data).digest('base64url');

/** @internal The path is hashed too, so that a long query cannot make the token too long. */
export function bindingOf({ method, path, body = '' }: BoundRequest): Binding {
  return { htm: method.toUpperCase(), pth: sha256(path), bsh: sha256(body) };
}
