import { type Algorithm, createSigner, createVerifier } from 'fast-jwt';
import type { KeyObject } from 'node:crypto';
import { isRecord, quote } from '../options/readers';
import { invalidToken, type Refusal } from '../refusal';
import type { Token, TokenFormat } from './token';

const ALGORITHMS: Record<string, Algorithm> = {
  secret: 'HS256',
  ed25519: 'EdDSA',
  ec: 'ES256',
  rsa: 'RS256',
};

export type Claims = Record<string, unknown>;

/** One of a caller's keys. */
export interface JwtKey {
  readonly format: TokenFormat;
  /** Whether the token is signed by this key, with this key's one algorithm. */
  readonly signed: (token: string) => boolean;
}

export const canSign = (key: KeyObject): boolean => key.asymmetricKeyType !== 'x25519';

function prepare(key: KeyObject): { key: string | Buffer; algorithm: Algorithm } {
  const algorithm = ALGORITHMS[key.asymmetricKeyType ?? 'secret']!;
  if (key.type === 'secret') return { key: key.export(), algorithm };
  return { key: key.export({ type: key.type === 'public' ? 'spki' : 'pkcs8', format: 'pem' }), algorithm };
}

export function jwtSigner(key: KeyObject): (claims: Claims) => string {
  return createSigner(prepare(key));
}

export function jwtKey(keyObject: KeyObject, format: TokenFormat): JwtKey {
  const { key, algorithm } = prepare(keyObject);
  // Times are checked with the other formats', by the module's clock.
  const verify = createVerifier({
    key,
    algorithms: [algorithm],
    ignoreExpiration: true,
    ignoreNotBefore: true,
  });
  return {
    format,
    signed(token) {
      try {
        verify(token);
        return true;
      } catch {
        return false;
      }
    },
  };
}

/** The claims as the sender wrote them. Nothing about them is verified. */
export function peekClaims(token: string): Claims | undefined {
  const payload = /^[\w-]+\.([\w-]+)\.[\w-]*$/.exec(token)?.[1];
  try {
    const claims: unknown = payload && JSON.parse(Buffer.from(payload, 'base64url').toString());
    return isRecord(claims) ? claims : undefined;
  } catch {
    return undefined;
  }
}

const isTime = (value: unknown): value is number => Number.isFinite(value);

export function readJwt(
  text: string,
  audience: string | undefined,
  keysByIssuer: ReadonlyMap<string, readonly JwtKey[]>,
): Token | Refusal {
  const claims = peekClaims(text);
  if (!claims) return invalidToken('it is not a well-formed JWT');
  const { iss, aud, iat, exp, nbf, jti, htm, pth, bsh } = claims;

  // Not yet verified: `iss` only chooses which keys to try.
  if (typeof iss !== 'string') return invalidToken('its iss is missing or not text');
  const keys = keysByIssuer.get(iss);
  if (!keys) return invalidToken(`its issuer, ${quote(iss)}, has no key in allowedServices`);
  const key = keys.find(({ signed }) => signed(text));
  if (!key) return invalidToken(`its signature or algorithm matches no key of ${quote(iss)}`);

  if (Array.isArray(aud) ? !aud.includes(audience) : aud !== audience) {
    return invalidToken('its aud is missing or names another service');
  }
  if (!isTime(iat)) return invalidToken('its iat is missing or not a number');
  if (!isTime(exp)) return invalidToken('its exp is missing or not a number');
  if (nbf !== undefined && !isTime(nbf)) return invalidToken('its nbf is not a number');
  if (typeof jti !== 'string' || jti === '') return invalidToken('its jti is missing or not text');

  const bound = typeof htm === 'string' && typeof pth === 'string' && typeof bsh === 'string';
  if (!bound && (htm !== undefined || pth !== undefined || bsh !== undefined)) {
    return invalidToken('its binding needs all of htm, pth and bsh, as text');
  }
  return {
    service: iss,
    format: key.format,
    id: jti,
    issuedAt: iat * 1000,
    notBefore: nbf === undefined ? undefined : nbf * 1000,
    expiresAt: exp * 1000,
    binding: bound ? { htm, pth, bsh } : undefined,
  };
}
