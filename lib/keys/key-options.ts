import type { JsonWebKey, KeyObject, webcrypto } from 'node:crypto';

/**
 * A key or a secret, or a list of them for rotation. A key is a PEM in any usual spelling, DER, base64 of either, a
 * JWK, a JWKS, a `KeyObject` or a `CryptoKey`. `{ file }` is read again every `keyRefresh`. Unset and empty entries
 * are left out, as `process.env` gives them.
 */
export type Keys<More = never> = Key | More | readonly (Key | More)[];
type Key =
  | string
  | Uint8Array
  | KeyObject
  | webcrypto.CryptoKey
  | JsonWebKey
  | { keys: readonly object[] }
  | { file: string | undefined }
  | undefined;

/** The certificates, in PEM, of private authorities to trust in place of the usual ones. */
export type Authorities = string | Uint8Array | readonly (string | Uint8Array)[];

/** A published key set. It is fetched every `keyRefresh`, and for a `kid` that it does not hold. */
export interface KeySetUrl<Text = never> {
  jwksUrl: string | undefined;
  ca?: Authorities;
  /** Allow a plain `http://` URL under `NODE_ENV=production`, as inside a service mesh. */
  allowHttp?: boolean | Text;
}

/** The algorithm of those of a service's keys that it suits, unless their JWK names one. */
export type SignatureAlgorithm = 'EdDSA' | 'Ed25519' | `${'ES' | 'RS' | 'PS' | 'HS'}${256 | 384 | 512}`;
