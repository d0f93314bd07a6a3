import { DEFAULT_MTU } from '../protocol/att.ts';
import { checkOptions } from '../util/deadline.ts';
import { checkFunction, invalid } from '../util/errors.ts';
import type { LinkOptions, PairingPrompts } from './types.ts';

const MAX_MTU = 517;
const CONNECTION_PRIORITIES = [undefined, 'balanced', 'high', 'low-power'];

/** Returns the passkey if it is valid. The error does not include the value, because it is a secret. */
export function checkPasskey(passkey: unknown): string {
  if (typeof passkey !== 'string' || !/^\d{6}$/.test(passkey)) throw invalid('passkey must be a string of six digits');
  return passkey;
}

/** Validates the prompts, and returns a copy without any other properties of the argument. */
export function checkPrompts(prompts: PairingPrompts): PairingPrompts {
  checkOptions(prompts);
  const { passkey, confirm, display } = prompts;
  if (passkey !== undefined && typeof passkey !== 'function') checkPasskey(passkey);
  if (confirm !== undefined) checkFunction('confirm', confirm);
  if (display !== undefined) checkFunction('display', display);
  return { passkey, confirm, display };
}

/** Validates the options, and returns a copy. */
export function checkLinkOptions(options: LinkOptions): LinkOptions {
  checkOptions(options);
  const { mtu = DEFAULT_MTU, connectionPriority, pairing, ...unknownOptions } = options;
  const [unknownName] = Object.keys(unknownOptions);
  if (unknownName !== undefined) throw invalid(`Unknown link option "${unknownName}"`);
  if (!Number.isInteger(mtu) || mtu < DEFAULT_MTU || mtu > MAX_MTU) {
    throw invalid(`mtu must be an integer from ${DEFAULT_MTU} to ${MAX_MTU}, received ${String(mtu)}`);
  }
  if (!CONNECTION_PRIORITIES.includes(connectionPriority)) {
    throw invalid(
      `connectionPriority must be 'balanced', 'high' or 'low-power', received ${String(connectionPriority)}`,
    );
  }
  return { ...options, ...(pairing !== undefined && { pairing: checkPrompts(pairing) }) };
}
