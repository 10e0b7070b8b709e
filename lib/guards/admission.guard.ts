import { type CanActivate, type ExecutionContext, Inject, Injectable } from '@nestjs/common';
import { Admission } from '../admission/admission';
import { type GuardRole, ROLE } from '../admission/metadata';

/** Hands the request to the admission step. The decorators add this guard, so that they need no `@UseGuards`. */
@Injectable()
export class AdmissionGuard implements CanActivate {
  /** @internal */
  static readonly [ROLE]: GuardRole = 'decorator';

  /** Injected as a property, so that a subclass is free to have a constructor of its own. */
  @Inject(Admission) private readonly admission!: Admission;

  canActivate(context: ExecutionContext): boolean | Promise<boolean> {
    return this.admission.guard(context, (this.constructor as typeof AdmissionGuard)[ROLE]);
  }
}
