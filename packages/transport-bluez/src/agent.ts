import { BleError, type PairingAgent } from 'blueproxy';
import type { IncomingMessage } from './bus.ts';

/** The D-Bus path of the pairing agent that each bus connection exports. */
export const AGENT_PATH = '/blueproxy/agent';

/** Returns the IO capability that BlueZ should announce to the device, given the prompts that are available. */
export function getIoCapability({ passkey, confirm, display }: PairingAgent): string {
  if (passkey) return confirm || display ? 'KeyboardDisplay' : 'KeyboardOnly';
  if (confirm) return 'DisplayYesNo';
  return display ? 'DisplayOnly' : 'NoInputNoOutput';
}

/** The local agent rejected a pairing request. The message never contains a passkey. */
export class AgentRejection extends BleError {
  constructor(message: string, details?: { reason: string; hint: string }) {
    super('pairing-failed', message, details);
  }
}

const createMissingPromptError = (pairingMethod: string, prompt: keyof PairingAgent): AgentRejection =>
  new AgentRejection(`The device requires ${pairingMethod}`, {
    reason: 'no-prompt',
    hint: `Pass a \`${prompt}\` prompt to \`pair\`, or set one with \`configure({ pairing })\``,
  });

/** Forwards bluetoothd's agent requests for one device to the application's prompts. */
export class PromptHandler {
  /** Whether the latest pairing involved the user, which Just Works does not. */
  hasPrompted = false;
  #promptController?: AbortController;
  #displayedPasskey?: string;

  /** Handles a method call of `org.bluez.Agent1`. Resolves with the passkey for `RequestPasskey`. */
  async handleRequest({ member, body }: IncomingMessage, prompts: PairingAgent): Promise<number | void> {
    // BlueZ sends a passkey as a number, so its leading zeros must be restored.
    const digits = String(body[1]).padStart(6, '0');
    // BlueZ repeats DisplayPasskey for each key that is pressed on the device.
    if (member === 'DisplayPasskey' && digits === this.#displayedPasskey) return;
    this.close();
    const controller = new AbortController();
    this.#promptController = controller;
    const { signal } = controller;
    this.hasPrompted = member !== 'RequestAuthorization';
    switch (member) {
      case 'RequestAuthorization': // Just Works
        return;
      case 'RequestPasskey':
        if (!prompts.passkey) throw createMissingPromptError('a passkey', 'passkey');
        return Number(await prompts.passkey(signal).finally(() => controller.abort()));
      case 'RequestConfirmation':
        if (!prompts.confirm) throw createMissingPromptError('numeric comparison', 'confirm');
        if ((await prompts.confirm(digits, signal).finally(() => controller.abort())) === true) return;
        throw new AgentRejection('The passkey was not confirmed');
      case 'DisplayPasskey':
        if (!prompts.display) throw createMissingPromptError('a passkey to be entered on it', 'display');
        this.#displayedPasskey = digits;
        return prompts.display(digits, signal);
      default:
        throw new AgentRejection('The device requested a pairing method that only classic Bluetooth has');
    }
  }

  /** Aborts the signal of the open prompt, if there is one. */
  close(): void {
    this.#promptController?.abort();
    this.#promptController = undefined;
    this.#displayedPasskey = undefined;
  }
}

/** Whether a method call is a pairing request to the agent. If so, its first argument is the device's path. */
export function isPairingRequest({ path, member = '' }: IncomingMessage): boolean {
  return path === AGENT_PATH && /^(Request|Display)/.test(member);
}
