/**
 * The provider of the module's options, for a test to override.
 *
 * @example
 * Test.createTestingModule({ imports: [AppModule] }).overrideProvider(SECURE_SOCKET_OPTIONS).useValue(kit.options);
 */
export const SECURE_SOCKET_OPTIONS = 'SecureSocketOptions';
