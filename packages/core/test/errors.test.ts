import { BleError, isRetryable } from 'blueproxy';
import { createFixture, useFakeTimers } from './fixtures.ts';

useFakeTimers();

test.each(['The request failed', 'The request failed.', 'The request failed. Move closer'])(
  'the message "%s" ends with the hint exactly once',
  (message) => {
    const error = new BleError('refused', message, { hint: 'Move closer' });
    expect([error.message, error.hint]).toEqual(['The request failed. Move closer', 'Move closer']);
  },
);

test("a call keeps the reason and the hint of the transport's error", async () => {
  const { device, level } = createFixture();
  device.fail('read', new BleError('refused', 'The request failed', { reason: 'busy', hint: 'Try later' }));
  await expect(level.read()).rejects.toMatchObject({
    reason: 'busy',
    hint: 'Try later',
    message: expect.stringMatching(/^Reading .*failed: The request failed\. Try later$/),
  });
});

test.each([
  ['timeout', {}, true],
  ['timeout', { maybeSent: true }, false],
  ['disconnected', { maybeSent: false }, true],
  ['disconnected', { maybeSent: true }, false],
  ['connect-failed', {}, true],
  ['connect-failed', { reason: 'stale-bond' }, false],
  ['adapter-off', {}, true],
  ['aborted', {}, false],
  ['closed', {}, false],
  ['refused', {}, false],
  ['invalid-argument', {}, false],
])('isRetryable of %s with %j is %s', (code, details, expected) => {
  expect(isRetryable(new BleError(code, 'Failed', details))).toBe(expected);
});

test('isRetryable is false for anything but a BleError', () => {
  expect([new Error('Failed'), { code: 'timeout' }, undefined].map(isRetryable)).toEqual([false, false, false]);
});
