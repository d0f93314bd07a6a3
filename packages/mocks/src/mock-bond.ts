import { abortedBy, invalid, onAbort, pause, startTimer, untilAborted } from 'blueproxy/transport';
import { BleError, type PairingAgent, type Session } from 'blueproxy';
import type { InjectedOutcome } from './fault-injector.ts';
import { toTransportError } from './simulate-operation.ts';
import type { MockPairing } from './types.ts';

/** The timeout of the Security Manager Protocol. */
const PAIRING_TIMEOUT_MS = 30_000;

/** At most one member is set. With neither, the device pairs by Just Works. */
interface PairingMethod {
  passkey?: string;
  compare?: string;
}

const createPairingError = (message: string, cause?: unknown): BleError =>
  new BleError('pairing-failed', message, { cause });

const createMissingPromptError = (method: string, promptName: string): BleError =>
  new BleError('pairing-failed', `The device requires ${method}`, {
    reason: 'no-prompt',
    hint: `Give pair() or configure({ pairing }) a \`${promptName}\` prompt`,
  });

function parsePairingOption(pairing: MockPairing | undefined): PairingMethod {
  if (pairing === undefined) return {};
  const { passkey, compare } = Object(pairing) as PairingMethod;
  const digits = passkey ?? compare;
  const hasSixDigits = typeof digits === 'string' && /^\d{6}$/.test(digits);
  const hasBothMethods = passkey !== undefined && compare !== undefined;
  if (!hasSixDigits || hasBothMethods)
    throw invalid('pairing must be either { passkey } or { compare }, with a string of six digits');
  return { passkey, compare };
}

/** The bond between the central and one mock device, and the pairing procedure that creates it. */
export class MockBond {
  /** `stale` means that the central still has its keys, but the device has lost its copy. */
  state: 'none' | 'bonded' | 'stale' = 'none';
  readonly #method: PairingMethod;
  #isPairing = false;

  constructor(pairing?: MockPairing) {
    this.#method = parsePairingOption(pairing);
  }

  /** The security level of a link that uses this bond, or `undefined` without a valid bond. */
  get security(): Session['security'] {
    if (this.state !== 'bonded') return undefined;
    return (this.#method.passkey ?? this.#method.compare) ? 'authenticated' : 'encrypted';
  }

  /** Unlike a request, a delayed pairing takes effect after its delay, so that an aborted pairing leaves no bond. */
  async pair(
    agent: PairingAgent,
    { delayMs, fault }: InjectedOutcome,
    callerSignal: AbortSignal,
    linkSignal: AbortSignal,
  ): Promise<void> {
    if (this.#isPairing) throw createPairingError('Another pairing is in progress');
    if (this.state !== 'none') {
      this.state = 'none';
      throw createPairingError('The device was already bonded, so pairing again deleted the bond, as on BlueZ');
    }
    this.#isPairing = true;
    const controller = new AbortController();
    const { signal } = controller;
    const removeCallerListener = onAbort(callerSignal, () => controller.abort(abortedBy(callerSignal)));
    const removeLinkListener = onAbort(linkSignal, () => controller.abort(linkSignal.reason));
    const stopTimer = startTimer(PAIRING_TIMEOUT_MS, () =>
      controller.abort(createPairingError('The pairing prompt timed out after 30 s')),
    );
    try {
      if (fault?.applied !== false && !signal.aborted) await untilAborted(this.#runPrompt(agent, signal), signal);
      stopTimer();
      if (delayMs > 0) await pause(delayMs, signal);
      if (signal.aborted) throw signal.reason;
      if (fault?.applied !== false) this.state = 'bonded';
      if (fault) throw toTransportError(fault.error, 'pairing-failed');
    } finally {
      stopTimer();
      removeCallerListener();
      removeLinkListener();
      this.#isPairing = false;
      controller.abort();
    }
  }

  /** Calls the prompt that the pairing method requires. Throws `pairing-failed` unless its result is the expected one. */
  async #runPrompt(agent: PairingAgent, signal: AbortSignal): Promise<void> {
    const { passkey, compare } = this.#method;
    if (compare && !agent.confirm) throw createMissingPromptError('numeric comparison', 'confirm');
    if (passkey && !agent.passkey && !agent.display) throw createMissingPromptError('a passkey', 'passkey');
    let failureMessage: string | undefined;
    try {
      if (compare && agent.confirm) {
        const isConfirmed = (await agent.confirm(compare, signal)) === true;
        if (!isConfirmed) failureMessage = 'The numeric comparison was denied';
      } else if (passkey && agent.passkey) {
        const enteredPasskey = await agent.passkey(signal);
        if (enteredPasskey !== passkey) failureMessage = 'The passkey is wrong';
      } else if (passkey && agent.display) {
        agent.display(passkey, signal);
      }
    } catch (error) {
      throw createPairingError('The pairing prompt threw an error', error);
    }
    if (failureMessage) throw createPairingError(failureMessage);
  }
}
