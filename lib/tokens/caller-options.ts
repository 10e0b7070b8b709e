import type { Duration } from '../checks/duration';
import type { Authorities, Keys } from '../keys/key-options';
import type { Clock } from '../model/clock';

/** A service that this one calls. With no `secret`, `sealed` or X25519 `publicKey`, it gets signed tokens. */
export interface Target<Text = never> {
  /** Where `SecureClient` sends requests. No token goes anywhere else. */
  baseUrl?: string;
  /** Its X25519 key, for pairwise tokens, or with `sealed` its RSA key. */
  publicKey?: Keys;
  /** A shared secret of at least 32 bytes. */
  secret?: Keys;
  /** Send sealed tokens, as the Ruby gem `robust_client_socket` does: dated in seconds, or in `'ms'`. */
  sealed?: boolean | 'ms' | Text;
  /** Send an issuer's token in place of one of this service's own. It is asked for on each attempt. */
  bearer?: { file: string | undefined } | (() => string | Promise<string>);
  /** For the whole call: every attempt, and reading the body. Default `'10s'`. */
  timeout?: Duration;
  /** Default `Secure-Token`, or with `bearer` `Authorization`. */
  headerName?: string;
  /** Further attempts after the first. Default 2. */
  retries?: number | string;
  /** Bind each token to the method, path, query and body of its request. */
  bindRequest?: boolean | Text;
  /** Allow a plain `http://` URL under `NODE_ENV=production`, as inside a service mesh. */
  allowHttp?: boolean | Text;
  /** The certificates, in PEM, of the private authorities to trust for this target in place of the usual ones. */
  ca?: Authorities;
}

/** What a service needs to call others. `CallerOptions<string>` also takes switches as text. */
export interface CallerOptions<Text = never> {
  /** This service's name: the audience it accepts and the issuer it signs as. */
  serviceName?: string;
  /** This service's key, or a list. The first that can sign, signs. */
  privateKey?: Keys;
  /** Give signed tokens a `kid`, and in the module serve the public keys at `/.well-known/jwks.json`. */
  publishKeys?: boolean | Text;
  /** How often keys from a `{ file }` or a URL are read again. Default `'1m'`. */
  keyRefresh?: Duration;
  /** The services that this one calls. */
  targets?: Record<string, Target<Text>>;
  /** How long a token is good for, whatever its own `exp` says. Default `'10s'`. */
  tokenLifetime?: Duration;
  /** For tests. Without it, limits in Redis use Redis's own time. */
  clock?: Clock;
}
