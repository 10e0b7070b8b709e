/** Both halves are ignored, since each clone makes a pair of its own. */
export const KEY_FOLDER = '.keys';

/** A service's name, and the places of its key. They are those that `secure-socket keygen` uses. */
export interface Service {
  readonly name: string;
  readonly keyFile: string;
  readonly publicKeyFile: string;
  readonly variable: string;
}

/** Takes the name of a package or a project, and keeps what is safe in a path and in source code. */
export function serviceNamed(given: unknown): Service {
  const unscoped = typeof given === 'string' ? given.replace(/^@[^/]*\//, '') : '';
  const name = unscoped.replace(/[^\w.-]+/g, '-').replace(/^\W+/, '') || 'service';
  return {
    name,
    keyFile: `${KEY_FOLDER}/${name}.key`,
    publicKeyFile: `${KEY_FOLDER}/${name}.pub`,
    variable: `${name.toUpperCase().replace(/\W/g, '_').replace(/^\d/, '_$&')}_PRIVATE_KEY`,
  };
}
