import type { Keys, KeySetUrl } from '../keys/key-options';

/** An identity provider whose tokens callers may bring: an OAuth server, Kubernetes or SPIFFE. */
export interface Issuer<Text = never> extends Partial<KeySetUrl<Text>> {
  /** The exact `iss`. Keys are found by OpenID discovery. Leave it out, beside `jwksUrl`, for tokens with no `iss`. */
  issuer?: string;
  /** Its keys, in place of discovery and `jwksUrl`. */
  publicKey?: Keys;
  /** A token to fetch the keys with. It goes only to the origin of `issuer` or of `jwksUrl`. */
  bearerFile?: string;
  /** Default: `serviceName`. `false` is only for issuers that send none. */
  audience?: string | false;
  /** The claim that a service's `subject` must equal. Default `'sub'`. */
  subjectClaim?: string;
  /** Further claims that must have these values, or be lists that hold them. */
  claims?: Record<string, string | number | boolean>;
  /** `'dpop'`: each request brings a one-time proof. `'none'`: a token can be replayed until it expires. */
  proof: 'dpop' | 'none' | Text;
}
