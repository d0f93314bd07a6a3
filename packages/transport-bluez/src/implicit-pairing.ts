import { BleError, type LinkEvents, type PairingAgent } from 'blueproxy';
import { ignore, startTimer } from 'blueproxy/transport';
import { PromptHandler, AgentRejection } from './agent.ts';
import type { IncomingMessage } from './bus.ts';
import { createPairingLinkLossError, toPromptError } from './explicit-pairing.ts';
import type { AgentClient } from './default-agent.ts';

/** Timeout of a request after the agent rejected pairing. A device that requested the pairing itself still responds. */
const REJECTED_PAIRING_TIMEOUT_MS = 2000;
/** Timeout of an attribute's first request after Just Works. The kernel blocks a request that needs a stronger bond. */
const WEAK_BOND_TIMEOUT_MS = 5000;

const createWeakBondError = (): BleError =>
  new BleError(
    'pairing-required',
    'The device has not responded since it was paired without a passkey, so it probably requires a stronger bond',
    { reason: 'stale-bond', hint: 'Call `unpair`, then `pair` with a prompt' },
  );

/**
 * Handles the pairing that bluetoothd starts by itself when a device rejects a request. If that pairing fails, the kernel
 * blocks the request and all later ones without reporting an error. Only closing the link releases them.
 */
export class ImplicitPairing implements AgentClient {
  /** The error of the latest pairing. Cleared when a response shows that the link is not blocked. */
  pairingError?: BleError;
  readonly #promptHandler = new PromptHandler();
  #isInProgress = false;
  #hasEnded = false;
  /** Defined after a Just Works pairing on this link: the keys of the requests that have completed since. */
  #completedRequestKeys?: Set<string>;
  #pendingRequest?: { key: string; isWrite: boolean };
  #stopTimer = ignore;
  #settlePairing?: (error?: BleError) => void;
  readonly path: string;
  readonly #events: LinkEvents;
  readonly #endLink: (error: BleError) => void;

  constructor(path: string, events: LinkEvents, endLink: (error: BleError) => void) {
    this.path = path;
    this.#events = events;
    this.#endLink = endLink;
  }

  getPrompts(): PairingAgent | undefined {
    return this.#events.pairingAgent?.();
  }

  async handleRequest(request: IncomingMessage): Promise<number | void> {
    // bluetoothd takes 2 s to close a link. A bond made in that time would send a write whose promise has been rejected.
    if (this.#hasEnded) throw new AgentRejection('The link has ended');
    const prompts = this.getPrompts();
    this.#stopTimer();
    this.#isInProgress = true;
    try {
      // Any device in range can request Just Works, and would then have the bond that a prompt was meant to protect.
      const isUnsolicitedJustWorks = request.member === 'RequestAuthorization' && !this.#pendingRequest;
      if (isUnsolicitedJustWorks && Object.keys(prompts ?? {}).length > 0) {
        throw new AgentRejection('The device requested pairing without a passkey');
      }
      return await this.#promptHandler.handleRequest(request, prompts ?? {});
    } catch (cause) {
      const error = toPromptError(cause);
      this.#isInProgress = false;
      this.pairingError = prompts ? error : new BleError('pairing-required', error.message, { ...error });
      this.#restartStallTimer();
      this.#settlePairing?.(error);
      throw error;
    }
  }

  /** Returns a promise for the result of the pairing in progress, or undefined if there is none. */
  joinActivePairing(): Promise<void> | undefined {
    if (!this.#isInProgress) return undefined;
    return new Promise((resolve, reject) => {
      this.#settlePairing = (error) => (error ? reject(error) : resolve());
    });
  }

  cancelRequest(): void {
    this.#promptHandler.close();
  }

  /** Records a successful pairing. `hadPrompt` is false for Just Works. */
  handleBonded(hadPrompt = this.#promptHandler.hasPrompted): void {
    this.#isInProgress = false;
    this.pairingError = undefined;
    this.#completedRequestKeys = hadPrompt ? undefined : new Set();
    this.#promptHandler.close();
    this.#restartStallTimer(true);
    this.#settlePairing?.();
  }

  /** Awaits `request`, and closes the link if the kernel appears to be blocking it. */
  async monitorRequest<T>(path: string, method: string, request: Promise<T>): Promise<T> {
    const key = `${path} ${method}`;
    this.#pendingRequest = { key, isWrite: method.endsWith('WriteValue') };
    this.#restartStallTimer();
    try {
      return await request;
    } finally {
      this.#stopTimer();
      this.#completedRequestKeys?.add(key);
      this.#pendingRequest = undefined;
      this.pairingError = undefined;
    }
  }

  /** Returns the error for a link loss if pairing caused it. A device reports a wrong passkey by closing the link. */
  getLinkLossError(): BleError | undefined {
    if (!this.#pendingRequest) return undefined;
    return this.#isInProgress && this.#promptHandler.hasPrompted ? createPairingLinkLossError() : this.pairingError;
  }

  end(): void {
    this.#hasEnded = true;
    this.#stopTimer();
    this.#pendingRequest = undefined;
    this.#promptHandler.close();
  }

  /** Starts a timeout for the pending request if the kernel may be blocking it. */
  #restartStallTimer(hasJustBonded = false): void {
    this.#stopTimer();
    const { pairingError } = this;
    const request = this.#pendingRequest;
    if (!request) return;
    if (pairingError) {
      this.#stopTimer = startTimer(REJECTED_PAIRING_TIMEOUT_MS, () => this.#endLink(pairingError));
      return;
    }
    const isFirstSinceJustWorks = this.#completedRequestKeys?.has(request.key) === false;
    // A write can be slow, for example when it erases flash, so it gets the timeout only if it triggered the pairing.
    if (isFirstSinceJustWorks && (hasJustBonded || !request.isWrite)) {
      this.#stopTimer = startTimer(WEAK_BOND_TIMEOUT_MS, () => this.#endLink(createWeakBondError()));
    }
  }
}
