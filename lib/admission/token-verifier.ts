import { SecureSocketException } from '../exceptions';
import type { Settings } from '../options/settings';
import type { BoundRequest } from '../tokens/binding';
import type { TokenFormat } from '../tokens/token';
import type { Admission } from './admission';
import type { Policy } from './policy';
import { Visit } from './visit';

/** Who made a token, and how that was proved. */
export interface VerifiedToken {
  service: string;
  format: TokenFormat;
}

/**
 * Checks a token where no guard runs. Both methods apply every enabled protection, the caller's default budget
 * included, and so use the token up. A token that is bound to a request passes only with that `request`.
 */
export class TokenVerifier {
  private readonly admission: Admission;
  private readonly policy: Policy;

  /** @internal */
  constructor(admission: Admission, settings: Settings) {
    this.admission = admission;
    const limits = settings.protections.rateLimit ? undefined : [];
    this.policy = { route: 'TokenVerifier.verify', token: 'required', limits, chargeAtCheck: 0 };
  }

  /** Throws the exception that a guard would. */
  async verify(token: string | undefined, request?: BoundRequest): Promise<VerifiedToken> {
    const visit = new Visit(this.policy, {
      holder: {},
      sharesToken: false,
      token: () => token,
      address: () => undefined,
      request: request && (() => request),
    });
    await this.admission.admit(visit);
    const { service, format } = visit.token!;
    return { service, format };
  }

  /** False for every refusal, an outage included. */
  async isValid(token: string | undefined, request?: BoundRequest): Promise<boolean> {
    try {
      await this.verify(token, request);
      return true;
    } catch (error) {
      if (error instanceof SecureSocketException) return false;
      throw error;
    }
  }
}
