import { getBackoffDelay, ignore, onAbort, startTimer } from 'blueproxy/transport';
import type { ProxyConfig } from './options.ts';
import { ProxyError } from './proxy-errors.ts';
import type { ProxyHistory } from './proxy-history.ts';
import { Session, type SessionListener } from './session.ts';

const MIN_DELAY_MS = 250;
const MAX_DELAY_MS = 30_000;
/** Each delay is shortened by up to this fraction, so that the proxies of one network do not all reconnect at once. */
const JITTER_FRACTION = 0.25;
/** Only a session that was ready this long resets the backoff, because a proxy may crash whenever it is used. */
const MIN_STABLE_SESSION_MS = 2000;

/** Its `onAvailabilityChange` also receives the end of each session. */
export interface ReconnectorListener extends SessionListener {
  log?(message: string): void;
}

/** Maintains a session with a proxy. Whenever the session ends, it starts another, with exponential backoff. */
export class Reconnector {
  /** The latest session, which may have ended. */
  session!: Session;
  readonly #config: ProxyConfig;
  readonly #history: ProxyHistory;
  readonly #listener: ReconnectorListener;
  #failureCount = 0;
  #didLastErrorNeedConfirmation = false;
  #isClosed = false;
  #cancelTimer = ignore;

  constructor(config: ProxyConfig, history: ProxyHistory, listener: ReconnectorListener) {
    this.#config = config;
    this.#history = history;
    this.#listener = listener;
    this.#startSession();
  }

  close(): Promise<void> {
    this.#isClosed = true;
    this.#cancelTimer();
    return this.session.close();
  }

  #startSession(): void {
    let readyAt = Infinity;
    const onAvailabilityChange = (error?: ProxyError): void => {
      if (!error) readyAt = performance.now();
      this.#listener.onAvailabilityChange(error);
    };
    this.session = new Session(this.#config, this.#history, { ...this.#listener, onAvailabilityChange });
    const { signal } = this.session.api;
    onAbort(signal, () => {
      if (performance.now() - readyAt >= MIN_STABLE_SESSION_MS) this.#failureCount = 0;
      if (!this.#isClosed) this.#handleSessionEnd(signal.reason);
    });
  }

  #handleSessionEnd(error: ProxyError): void {
    const { label } = this.#config;
    const delayMs = getBackoffDelay(this.#failureCount, MIN_DELAY_MS, MAX_DELAY_MS, JITTER_FRACTION);
    const isConfirmed = !error.needsConfirmation || this.#didLastErrorNeedConfirmation;
    this.#failureCount++;
    this.#didLastErrorNeedConfirmation = error.needsConfirmation;
    this.#cancelTimer = startTimer(delayMs, () => this.#startSession());
    this.#listener.log?.(`Connecting to ${label} again in ${Math.round(delayMs)} ms`);
    this.#listener.onAvailabilityChange(
      isConfirmed ? error : new ProxyError('unknown', `The connection to ${label} ended during the handshake`),
    );
  }
}
