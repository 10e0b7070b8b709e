// The code that an app gets, laid out as Prettier does in a new app.
import type { Service } from './service';

/** Each name that the code uses, and the modules that it may come from. The first is the one to write. */
export const IMPORTS: Record<string, readonly string[]> = {
  SecureSocketModule: ['nestjs-secure-socket'],
  existsSync: ['node:fs', 'fs'],
};

export const importLine = (name: string): string => `import { ${name} } from '${IMPORTS[name]![0]}';`;

/** A missing key file would fail start-up, and a fresh clone has none. An unset `file` is left out. */
export const registrationLines = ({ name, variable, keyFile }: Service): string[] => [
  'SecureSocketModule.forRoot({',
  `  serviceName: '${name}',`,
  '  // Git ignores the file, so a deployment sets the variable.',
  `  privateKey: process.env.${variable} || {`,
  `    file: ['${keyFile}'].find(existsSync),`,
  '  },',
  '}),',
];
