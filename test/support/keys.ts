import { createHmac, generateKeyPairSync, randomUUID } from 'node:crypto';

export const ed25519 = () => generateKeyPairSync('ed25519');
export const x25519 = () => generateKeyPairSync('x25519');
export const p256 = () => generateKeyPairSync('ec', { namedCurve: 'P-256' });
export const rsa = (modulusLength = 2048) => generateKeyPairSync('rsa', { modulusLength });
export const newSecret = () => randomUUID();

export const pem = (key, type = key.type === 'public' ? 'spki' : 'pkcs8'): string =>
  key.export({ type, format: 'pem' });

const base64url = (value) =>
  Buffer.from(typeof value === 'string' ? value : JSON.stringify(value)).toString('base64url');

/** A JWT with exactly these claims and this header, however wrong. */
export function craftJwt(claims, secret, header: object = { alg: 'HS256' }) {
  const input = `${base64url(header)}.${base64url(claims)}`;
  return `${input}.${secret ? createHmac('sha256', secret).update(input).digest('base64url') : ''}`;
}

export function claimsAt(nowMs, overrides = {}) {
  const iat = Math.floor(nowMs / 1000);
  return { iss: 'core', aud: 'payments', iat, exp: iat + 10, jti: randomUUID(), ...overrides };
}
