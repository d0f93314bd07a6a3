// An independent implementation of the documented protocol, on Node's HMAC, for tests that bypass LockProxy.
import { createHmac } from 'node:crypto';
import type { Gatt } from 'blueproxy';
import { BEAN_MESSAGE_ID } from '../../../src/lock/bean-framing.ts';
import { createLockChannel, detectLockLink, isLine } from '../../../src/lock/lock-channel.ts';

export const PASSWORD = 'correct horse';
export const KEY = Uint8Array.from({ length: 32 }, (_, i) => 255 - i * 7);
export const NONCE = '00112233445566778899aabbccddeeff';

export const frameMessage = (body: string): Buffer => Buffer.from(`\x02${body}\x03`, 'latin1');

export function computeMac(
  purpose: 'open' | 'opened',
  challenge: string,
  nonce = NONCE,
  key: Uint8Array = KEY,
): string {
  const hmac = createHmac('sha256', key).update(`lock1 ${purpose}`);
  return hmac
    .update(challenge + nonce, 'hex')
    .digest('hex')
    .slice(0, 32);
}

export function parseChallenge(line: string): string {
  const challenge = /^Challenge ([0-9a-f]{32})$/.exec(line)?.[1];
  if (!challenge) throw new Error(`Expected a challenge, received "${line}"`);
  return challenge;
}

export function flipBit(hex: string, bit: number): string {
  const bytes = Buffer.from(hex, 'hex');
  bytes[bit >> 3]! ^= 1 << (bit & 7);
  return bytes.toString('hex');
}

/** Sends one message, and resolves with the reply. */
export function sendRequest(device: Gatt, body: string): Promise<string> {
  return device.exclusive(
    async (gatt) => {
      const link = await detectLockLink(gatt);
      const channel = createLockChannel(gatt, link);
      if (link === 'bean') await channel.send({ id: BEAN_MESSAGE_ID.endGate, payload: new Uint8Array() });
      const reply = await channel.request(
        { id: BEAN_MESSAGE_ID.serial, payload: frameMessage(body) },
        { match: (message) => isLine(message) && message.text !== 'Closed', timeout: Infinity },
      );
      return isLine(reply) ? reply.text : '';
    },
    { timeout: Infinity },
  );
}
