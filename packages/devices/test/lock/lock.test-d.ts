import type { webcrypto } from 'node:crypto';
import type { Gatt } from 'blueproxy';
import { LockProxy, type LockSecret, LockServer, lockSecretFile } from '../../src/lock/index.ts';

declare const gatt: Gatt;
declare const browserKey: CryptoKey;
declare const nodeKey: webcrypto.CryptoKey;
declare const secret: LockSecret;

new LockProxy(gatt, { key: browserKey });
new LockProxy(gatt, { key: nodeKey });
new LockProxy(gatt, { key: Buffer.alloc(32) });
new LockServer(lockSecretFile.parse(''));
lockSecretFile.format(secret);
if ('key' in secret) secret.key satisfies Uint8Array;

// @ts-expect-error: a key cannot be a string
new LockProxy(gatt, { key: 'abc' });
// @ts-expect-error: the firmware needs the key's bytes
lockSecretFile.format({ key: browserKey });
// @ts-expect-error: a lock requires a secret
new LockServer({ link: 'uart' });
