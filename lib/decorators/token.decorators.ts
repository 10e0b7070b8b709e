import { createParamDecorator, type ExecutionContext } from '@nestjs/common';
import { CALLERS, NAMES_CALLER, SKIP } from '../admission/metadata';
import { callerOf } from '../admission/visit';
import { invalid } from '../options/readers';
import { rule } from './rule';

/** Admits only these of the module's `allowedServices`. It requires a token even with no `@UseGuards`. */
export function AllowedServices(...names: string[]): ClassDecorator & MethodDecorator {
  return rule(CALLERS, names);
}

/** Exempts a route, or a class, from a class-wide or global need for a token. */
export function SkipToken(): ClassDecorator & MethodDecorator {
  return rule(CALLERS, SKIP);
}

const injectCaller = createParamDecorator(
  (_: unknown, context: ExecutionContext) =>
    callerOf(context) ??
    invalid(
      '@CallingService()',
      'found no verified caller, because TokenGuard did not run. In a test, use createTestKit and not overrideGuard.',
    ),
);

/** A parameter that gets the verified name of the calling service. */
export function CallingService(): ParameterDecorator {
  return (target, method, index) => {
    Reflect.defineMetadata(NAMES_CALLER, true, target, method!);
    injectCaller()(target, method, index);
  };
}
