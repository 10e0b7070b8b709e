import { randomUUID } from 'node:crypto';
import { type EnvText, invalid, serviceName } from '../checks/readers';
import { algorithmOf, canSign, type Key } from '../keys/key';
import { bindingOf, type BoundRequest } from './binding';
import type { CallerOptions } from './caller-options';
import { CallerSettings, type TargetSettings } from './caller-settings';
import { JwsKey } from './jws';
import { jwtSigner } from './jwt';
import { derivePairwiseKey, isPairwiseKey } from './pairwise';
import { kidOf } from './published-keys';
import { isSealingKey, seal } from './sealed';

type Mint = (target: string, request: BoundRequest | undefined) => string;

/**
 * Makes one-time tokens. Inject it, or build one outside Nest.
 *
 * @example
 * const token = new TokenIssuer({ serviceName: 'core', privateKey }).issue('payments');
 */
export class TokenIssuer {
  private readonly settings: CallerSettings;
  private readonly mints = new Map<string, () => Mint>();
  private signed: (() => Mint) | undefined;

  constructor(options: CallerOptions<EnvText>) {
    const { targets, keyring, privateKeys } = (this.settings = CallerSettings.of(options));
    for (const [name, target] of targets) {
      const lists = [privateKeys, target.publicKeys, target.secrets];
      if (!target.bearer)
        this.mints.set(
          name,
          keyring.derive(lists, () => this.mintFor(name, target)),
        );
    }
  }

  /**
   * Returns a new token for one call to `target`, in the format that its entry in `targets` picks, and otherwise
   * signed. Given a `request`, the token is good for that request alone.
   */
  issue(target: string, request?: BoundRequest): string {
    return (this.mints.get(target) ?? this.mintForOthers(target))()(target, request);
  }

  private mintForOthers(target: string): () => Mint {
    const { keyring, privateKeys } = this.settings;
    const path = `A token for ${serviceName(target, 'target')}`;
    return (this.signed ??= keyring.derive([privateKeys], () => this.signedMint(path)));
  }

  private mintFor(receiver: string, { publicKeys, secrets, sealed }: TargetSettings): Mint {
    const path = `options.targets.${receiver}`;
    const [[publicKey], [secret]] = [publicKeys.local, secrets.local];
    if ((!publicKey && !publicKeys.isEmpty) || (!secret && !secrets.isEmpty))
      invalid(path, 'has no key any more.');
    const pairwise = publicKey !== undefined && isPairwiseKey(publicKey);
    if (secret && (sealed || pairwise))
      invalid(path, 'picks two token formats. Keep its secret or its publicKey.');
    if (secret) return this.jwtMint(secret, path);

    if (sealed) {
      if (!publicKey || !isSealingKey(publicKey)) invalid(path, 'is sealed, which needs its RSA publicKey.');
      const name = this.name(path);
      return (_, request) =>
        request
          ? invalid(path, 'is sealed, and cannot be bound.')
          : seal(publicKey.object, name, this.settings.clock.now(), sealed === 'ms');
    }
    if (!pairwise) return this.signedMint(path);

    const privateKey =
      this.settings.privateKeys.local.find(isPairwiseKey) ??
      invalid(`${path}.publicKey`, 'is X25519, which needs an X25519 options.privateKey.');
    const pair = {
      privateKey: privateKey.object,
      publicKey: publicKey.object,
      caller: this.name(path),
      receiver,
    };
    return this.jwtMint({ object: derivePairwiseKey(pair, `${path}.publicKey`) }, path);
  }

  private signedMint(path: string): Mint {
    const keys = this.settings.privateKeys.local;
    const key = keys.find(canSign);
    if (key) return this.jwtMint(key, path, this.settings.publishesKeys ? kidOf(key) : undefined);
    if (keys.length > 0)
      invalid(path, "needs the receiver's X25519 publicKey, since the privateKey is X25519 and cannot sign.");
    return invalid(
      path,
      'needs an options.privateKey that can sign (Ed25519, EC or RSA). Is a variable unset?',
    );
  }

  private jwtMint(key: Key, path: string, kid?: string): Mint {
    const iss = this.name(path);
    const sign = jwtSigner(new JwsKey(key.object, algorithmOf(key)!), { kid });
    const { clock, lifetimeMs } = this.settings;
    return (aud, request) => {
      const iat = Math.floor(clock.now() / 1000);
      const exp = iat + Math.ceil(lifetimeMs / 1000);
      return sign({ iss, aud, iat, exp, jti: randomUUID(), ...(request && bindingOf(request)) });
    };
  }

  private name(path: string): string {
    return this.settings.serviceName ?? invalid(path, 'needs options.serviceName, to say who is calling.');
  }
}
