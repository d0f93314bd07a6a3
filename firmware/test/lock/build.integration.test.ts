import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { describeWithPrograms } from '../../../test-support/programs.ts';
import { BUILD_TIMEOUT_MS } from '../host/host-board.ts';
import { AVR_PROGRAMS, buildBean } from './harness/build-bean.ts';
import { buildNano } from './harness/build-nano.ts';
import { FIRMWARE_DIRECTORY } from './harness/build-directory.ts';

jest.setTimeout(BUILD_TIMEOUT_MS);

describeWithPrograms({ ...AVR_PROGRAMS, 'g++': 'g++' }, 'the build of a lock sketch', () => {
  test.each([
    ['Bean', buildBean],
    ['Nano', buildNano],
  ])('fails for the %s without a secret, and explains how to create one', async (_, build) => {
    await expect(build(undefined)).rejects.toThrow('#error "This lock has no secret. Run `blueproxy lock keygen`');
  });

  test.each([
    ['an empty password', '#define LOCK_PASSWORD ""', 'LOCK_PASSWORD_must_have_1_to_128_bytes'],
    ['a password that is too long', `#define LOCK_PASSWORD "${'x'.repeat(129)}"`, 'must_have_1_to_128_bytes'],
    ['a short key', '#define LOCK_KEY "00ff"', 'LOCK_KEY_must_be_64_hex_digits'],
    ['both kinds of secret', '#define LOCK_KEY "00"\n#define LOCK_PASSWORD "a"', 'not both'],
    ['a newer format', '#define LOCK_SECRET_FORMAT 2\n#define LOCK_PASSWORD "a"', 'newer format'],
  ])('fails for %s', async (_, secretFile, message) => {
    await expect(buildBean(`${secretFile}\n`)).rejects.toThrow(message);
  });
});

describeWithPrograms({ git: 'git' }, 'git', () => {
  test('ignores the secret file of each sketch', () => {
    const paths = ['lock-bean', 'lock-nano'].map((sketch) => join(sketch, 'lock_secret.h'));
    const ignored = execFileSync('git', ['check-ignore', ...paths], { cwd: FIRMWARE_DIRECTORY, encoding: 'utf8' });
    expect(ignored.trim().split('\n')).toEqual(paths);
  });
});
