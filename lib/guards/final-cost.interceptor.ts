import { type CallHandler, type ExecutionContext, Injectable, type NestInterceptor } from '@nestjs/common';
import { finalize, type Observable, tap } from 'rxjs';
import { FinalCost } from '../admission/final-cost';
import { findVisit } from '../admission/visit';

/** Watches how a handler ends, for `finalCost`. Bound only where a limit may have one, since it is not free. */
@Injectable()
export class FinalCostInterceptor implements NestInterceptor {
  constructor(private readonly finalCost: FinalCost) {}

  intercept(context: ExecutionContext, next: CallHandler<unknown>): Observable<unknown> {
    const settle = this.finalCost.begin(findVisit(context));
    if (!settle) return next.handle();

    // A caller that leaves before any answer has not succeeded.
    let failed = true;
    let result: unknown;
    return next.handle().pipe(
      tap({
        next: (value) => ([failed, result] = [false, value]),
        error: () => (failed = true),
        complete: () => (failed = false),
      }),
      finalize(() => settle(failed, result)),
    );
  }
}
