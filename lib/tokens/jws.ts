// The signatures of JWTs, by `node:crypto`. A key has one algorithm, and a token's header can only agree with it.
import { createHmac, type KeyObject, sign, timingSafeEqual, verify } from 'node:crypto';

const ALGORITHMS: Record<string, { readonly alg: string; readonly digest: string | null }> = {
  secret: { alg: 'HS256', digest: 'sha256' },
  ed25519: { alg: 'EdDSA', digest: null },
  ec: { alg: 'ES256', digest: 'sha256' },
  rsa: { alg: 'RS256', digest: 'sha256' },
};

export const canSign = (key: KeyObject): boolean => key.asymmetricKeyType !== 'x25519';

/** A key, with the algorithm that it is good for. Signatures are in base64url. */
export class JwsKey {
  readonly alg: string;
  private readonly digest: string | null;
  private readonly isSecret: boolean;

  constructor(private readonly key: KeyObject) {
    ({ alg: this.alg, digest: this.digest } = ALGORITHMS[key.asymmetricKeyType ?? 'secret']!);
    this.isSecret = key.type === 'secret';
  }

  sign(input: string): string {
    const { key, digest } = this;
    if (this.isSecret) return createHmac(digest!, key).update(input).digest('base64url');
    return sign(digest, Buffer.from(input), { key, dsaEncoding: 'ieee-p1363' }).toString('base64url');
  }

  /** An HMAC is checked at once. A public key takes far longer, so that runs on the thread pool. */
  verify(input: string, signature: string): boolean | Promise<boolean> {
    if (this.isSecret) {
      const [expected, actual] = [Buffer.from(this.sign(input)), Buffer.from(signature)];
      return expected.length === actual.length && timingSafeEqual(expected, actual);
    }
    const key = { key: this.key, dsaEncoding: 'ieee-p1363' } as const;
    return new Promise<boolean>((resolve) =>
      verify(this.digest, Buffer.from(input), key, Buffer.from(signature, 'base64url'), (error, valid) =>
        resolve(!error && valid),
      ),
    ).catch(() => false);
  }
}
