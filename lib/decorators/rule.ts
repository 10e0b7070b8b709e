import { type Entry, guardsOf, NEST, ownEntries, SKIP } from '../admission/metadata';
import { AdmissionGuard } from '../guards/admission.guard';

/** @internal A decorator that records an entry, and unless that is an exemption makes sure that a guard reads it. */
export function rule(key: string, entry: Entry): ClassDecorator & MethodDecorator {
  return (target: object, _?: string | symbol, descriptor?: PropertyDescriptor): void => {
    const owner = (descriptor?.value as object | undefined) ?? target;
    // Decorators run from the bottom up.
    Reflect.defineMetadata(key, [entry, ...ownEntries(key, owner)], owner);
    const guards = guardsOf(owner);
    // First in the list, wherever @UseGuards stands, so that the order of decorators changes nothing.
    if (entry !== SKIP && !guards.includes(AdmissionGuard)) {
      Reflect.defineMetadata(NEST.guards, [AdmissionGuard, ...guards], owner);
    }
  };
}
