import * as fc from 'fast-check';
import { lockSecretFile } from '../../src/lock/index.ts';
import { KEY } from './harness/wire.ts';

const { format, parse } = lockSecretFile;
const KEY_HEX = Buffer.from(KEY).toString('hex');

describe('the secret file', () => {
  test('is written and parsed in format 1', () => {
    const text = `#define LOCK_SECRET_FORMAT 1\n#define LOCK_KEY "${KEY_HEX}"\n`;
    expect(format({ key: KEY })).toContain(text);
    expect(parse(text)).toEqual({ key: KEY });
  });

  test('round-trips any password, and contains only ASCII', async () => {
    const unit = fc.oneof(fc.constantFrom(...'"\\?/*07\n\0\ufeff'), fc.string({ unit: 'binary', maxLength: 1 }));
    const isValidPassword = (text: string) => text !== '' && !text.includes('\x02') && !text.includes('\x03');
    await fc.assert(
      fc.property(fc.string({ unit, maxLength: 30 }).filter(isValidPassword), (password) => {
        expect(format({ password })).toMatch(/^[ -~\n]+$/);
        expect(parse(format({ password }))).toEqual({ password });
      }),
      { numRuns: 500 },
    );
  });

  test.each([
    [`\ufeff#pragma once\r\n\t# define  LOCK_KEY\t"${KEY_HEX.toUpperCase()}"  // front door\r\n`, { key: KEY }],
    ['/*\n#define LOCK_PASSWORD "old"\n*/\n// #define LOCK_KEY ""\n#define LOCK_PASSWORD "//é"', { password: '//é' }],
  ])('may be written by hand (%#)', (text, secret) => {
    expect(parse(text)).toEqual(secret);
  });

  test('may contain an unterminated string with many escaped quotes', () => {
    const text = `#error "${'\\"'.repeat(32_000)} /*\n#define LOCK_PASSWORD "a"`;
    expect(parse(text)).toEqual({ password: 'a' });
  });

  test.each([
    ['', 'either LOCK_KEY or LOCK_PASSWORD'],
    [`#define LOCK_KEY "${KEY_HEX}"\n#define LOCK_PASSWORD "hunter2"`, 'either LOCK_KEY or LOCK_PASSWORD'],
    ['#define LOCK_PASSWORD "hunter2"\n#define LOCK_PASSWORD "hunter3"', 'twice'],
    ['#define LOCK_KEY "hunter2"', '64 hex digits'],
    ['#define LOCK_PASSWORD hunter2', 'double quotes'],
    ['#define LOCK_PASSWORD "hunter2\\x41"', 'double quotes'],
    ['#define LOCK_PASSWORD "hunter2\\377"', 'not UTF-8'],
    ['#define LOCK_PASSWORD "hunter2\\002"', 'STX'],
    ['#define LOCK_SECRET_FORMAT 2\n#define LOCK_PASSWORD "hunter2"', 'newer blueproxy'],
  ])('%j is rejected with a message that does not quote it', (text, message) => {
    expect(() => parse(text)).toThrow(message);
    expect(() => parse(text)).not.toThrow('hunter');
  });
});
