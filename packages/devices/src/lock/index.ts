export { LockError } from './lock-error.ts';
export { LockProxy, type LockBattery, type LockStatus } from './lock-proxy.ts';
export { LockServer, type LockServerOptions } from './lock-server.ts';
export type { LockLink } from './profile.ts';
export type { LockCryptoKey, LockSecret } from './secret.ts';
export { lockSecretFile } from './secret-file.ts';
