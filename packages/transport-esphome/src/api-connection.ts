import { type Socket, connect } from 'node:net';
import { setImmediate } from 'node:timers';
import { ignore, messageOf, startTimer } from 'blueproxy/transport';
import type { ProxyConfig } from './options.ts';
import { type ProxyError, proxyErrors } from './proxy-errors.ts';
import {
  type Frame,
  FrameReader,
  FramingMismatchError,
  NOISE,
  PLAINTEXT,
  encodeNoiseFrame,
  encodePlaintextFrame,
} from './wire/frames.ts';
import { FIELD, LINK_RESPONSE_IDS, MESSAGE } from './wire/messages.ts';
import { type CipherPair, Handshake } from './wire/noise.ts';
import { type Body, Fields, decodePrintableText, encode } from './wire/protobuf.ts';

/** Inactivity is counted in timer ticks, not measured, so that a stall of this process cannot cause a timeout. */
const TICKS_PER_TIMEOUT = 7;
const IDLE_TICKS_BEFORE_PING = 2;
const CLOSE_TIMEOUT_MS = 500;
/** Each link has only one or two outstanding requests, so this much unsent data means that the proxy is not reading. */
const MAX_UNSENT_BYTES = 256 * 1024;
/** The first byte of the proxy's Noise hello. */
const SUPPORTED_CIPHER_SUITE = 1;
/** The first byte of a handshake frame. After any other value, the frame contains an error text. */
const HANDSHAKE_OK = 0;
const KNOWN_MESSAGE_IDS = /* @__PURE__ */ new Set<number>(/* @__PURE__ */ Object.values(MESSAGE));

export interface ApiListener {
  /** Messages can be sent from this point on. */
  onOpen(): void;
  onMessage(id: number, fields: Fields): void;
  /** Called `TICKS_PER_TIMEOUT` times per inactivity timeout while the connection is open. */
  onTick(): void;
}

/** One TCP connection to a proxy. It handles framing, encryption and keep-alive. */
export class ApiConnection {
  readonly #controller = new AbortController();
  /** Aborts, with a `ProxyError` as its reason, when the connection ends. */
  readonly signal = this.#controller.signal;
  readonly #config: ProxyConfig;
  readonly #listener: ApiListener;
  readonly #socket: Socket;
  readonly #socketClosed: Promise<void>;
  readonly #reader: FrameReader;
  /** Resolves the promise of each outstanding ping, oldest first. */
  readonly #pingResolvers: (() => void)[] = [];
  #state: 'connecting' | 'awaiting-noise-hello' | 'awaiting-handshake' | 'open' = 'connecting';
  #handshake?: Handshake;
  #ciphers?: CipherPair;
  #hasReceivedData = false;
  #isReadingPaused = false;
  #idleTickCount = 0;
  #pingWaitTickCount = 0;
  #cancelTick = ignore;

  constructor(config: ProxyConfig, listener: ApiListener) {
    this.#config = config;
    this.#listener = listener;
    this.#reader = new FrameReader(config.key ? NOISE : PLAINTEXT);
    this.#socket = connect({ host: config.host, port: config.port, noDelay: true });
    this.#socketClosed = new Promise((resolve) => this.#socket.once('close', () => resolve()));
    this.#socket
      .on('connect', () => this.#handleSocketConnect())
      .on('data', (chunk: Buffer) => this.#handleData(chunk))
      .on('error', (error: NodeJS.ErrnoException) => this.#handleSocketEnd(error.code ?? error.message))
      .on('end', () => this.#handleSocketEnd('it closed the socket'));
    this.#scheduleTick();
  }

  /** Does nothing unless the connection is open. */
  send(id: number, body: Body = {}): void {
    if (this.#state !== 'open' || this.signal.aborted) return;
    const bytes = encode(body);
    this.#socket.write(this.#ciphers ? this.#ciphers.toProxy.encryptFrame(id, bytes) : encodePlaintextFrame(id, bytes));
  }

  /** Sends a `deviceRequest` that needs no fields other than `address` and `type`. */
  sendDeviceRequest(address: number, type: number): void {
    this.send(MESSAGE.deviceRequest, { [FIELD.address]: address, [FIELD.deviceRequest.type]: type });
  }

  /** Resolves when the proxy has processed all earlier messages, or when the connection has ended. It never rejects. */
  ping(): Promise<void> {
    if (this.signal.aborted) return Promise.resolve();
    this.send(MESSAGE.pingRequest);
    return new Promise((resolve) => this.#pingResolvers.push(resolve));
  }

  /** Ends the connection immediately. */
  destroy(error: ProxyError): void {
    this.#markEnded(error);
    this.#socket.destroy();
  }

  /** Waits up to `CLOSE_TIMEOUT_MS` for the proxy to close the socket, because it accepts no new owner before that. */
  async close(): Promise<void> {
    const wasOpen = this.#state === 'open' && !this.signal.aborted;
    this.send(MESSAGE.disconnectRequest);
    this.#markEnded(proxyErrors.connectionEnded(this.#config, 'the transport was closed'));
    if (!wasOpen) this.#socket.destroy();
    const cancelTimer = startTimer(CLOSE_TIMEOUT_MS, () => this.#socket.destroy());
    await this.#socketClosed.finally(cancelTimer);
  }

  #destroyWithReason(reason: string): void {
    this.destroy(proxyErrors.connectionEnded(this.#config, reason));
  }

  #markEnded(error: ProxyError): void {
    this.#cancelTick();
    this.#controller.abort(error);
    this.#resolveAllPings();
  }

  #resolveAllPings(): void {
    for (const resolve of this.#pingResolvers.splice(0)) resolve();
  }

  #handleSocketConnect(): void {
    if (!this.#config.key) return this.#markOpen();
    this.#state = 'awaiting-noise-hello';
    this.#handshake = new Handshake(this.#config.key);
    const helloFrame = encodeNoiseFrame(Buffer.alloc(0));
    const handshakeFrame = encodeNoiseFrame(Buffer.concat([Buffer.of(HANDSHAKE_OK), this.#handshake.writeMessage()]));
    this.#socket.write(Buffer.concat([helloFrame, handshakeFrame]));
  }

  #markOpen(): void {
    this.#state = 'open';
    // The first messages go out in one write. A proxy that requires a key closes the socket at once, and a second write
    // would fail before the proxy's response has been read.
    this.#socket.cork();
    this.#listener.onOpen();
    this.#socket.uncork();
  }

  #handleSocketEnd(reason: string): void {
    if (this.#isReadingPaused) {
      // The frames that are still buffered are processed first.
      setImmediate(() => this.#handleSocketEnd(reason));
    } else if (this.#state === 'connecting') {
      this.destroy(proxyErrors.unreachable(this.#config, reason));
    } else if (this.#state === 'awaiting-noise-hello' && !this.#hasReceivedData) {
      // Old firmware without a key closes the socket without a response when it receives a Noise frame.
      this.destroy(proxyErrors.encryptionDisabled(this.#config, { needsConfirmation: true }));
    } else {
      this.#destroyWithReason(reason);
    }
  }

  #handleData(chunk: Buffer): void {
    if (this.signal.aborted) return;
    const isFirstChunk = !this.#hasReceivedData;
    this.#hasReceivedData = true;
    try {
      for (const frame of this.#reader.read(chunk)) {
        this.#idleTickCount = 0;
        const message = this.#ciphers ? this.#ciphers.fromProxy.decryptFrame(frame.body) : frame;
        if (this.#state === 'open') this.#handleMessage(message);
        else this.#handleHandshakeFrame(message.body);
        if (this.signal.aborted) return;
        if (LINK_RESPONSE_IDS.has(message.id)) return this.#pauseReadingOnce();
      }
    } catch (error) {
      this.#handleProtocolError(error, isFirstChunk ? chunk[0] : undefined);
    }
  }

  /** @param firstByte - The first byte of the connection, if `error` was caused by the chunk that contains it. */
  #handleProtocolError(error: unknown, firstByte: number | undefined): void {
    const usesOtherFraming = error instanceof FramingMismatchError && error.indicator === firstByte;
    if (usesOtherFraming && firstByte === NOISE) {
      this.destroy(proxyErrors.keyRequired(this.#config));
    } else if (usesOtherFraming && firstByte === PLAINTEXT) {
      this.destroy(proxyErrors.encryptionDisabled(this.#config, { needsConfirmation: false }));
    } else {
      this.#destroyWithReason(`it sent data that is not ESPHome's API (${messageOf(error)})`);
    }
  }

  /**
   * Lets a response reach its caller before the next message is processed. Otherwise, if that message reported the end
   * of the link, a write that the device has accepted would fail. The pause lasts only one iteration of the event loop,
   * because a proxy drops the messages that do not fit into its TCP buffer.
   */
  #pauseReadingOnce(): void {
    this.#isReadingPaused = true;
    this.#socket.pause();
    setImmediate(() => {
      this.#isReadingPaused = false;
      this.#handleData(Buffer.alloc(0));
      if (!this.#isReadingPaused) this.#socket.resume();
    });
  }

  #handleHandshakeFrame(content: Buffer): void {
    if (this.#state === 'awaiting-noise-hello') {
      if (content[0] !== SUPPORTED_CIPHER_SUITE) throw new RangeError('it selected an unknown cipher suite');
      this.#state = 'awaiting-handshake';
    } else if (content[0] === HANDSHAKE_OK) {
      this.#handshake!.readMessage(content.subarray(1));
      this.#ciphers = this.#handshake!.split();
      this.#markOpen();
    } else {
      const errorText = decodePrintableText(content.subarray(1));
      if (errorText === 'Handshake MAC failure') this.destroy(proxyErrors.wrongKey(this.#config));
      else this.#destroyWithReason(`it rejected the handshake (${errorText})`);
    }
  }

  #handleMessage({ id, body }: Frame): void {
    if (this.#socket.writableLength > MAX_UNSENT_BYTES) return this.#destroyWithReason('it has stopped reading');
    switch (id) {
      case MESSAGE.pingRequest:
        return this.send(MESSAGE.pingResponse);
      case MESSAGE.pingResponse:
        this.#pingWaitTickCount = 0;
        return this.#pingResolvers.shift()?.();
      case MESSAGE.disconnectRequest:
        this.send(MESSAGE.disconnectResponse);
        return this.#destroyWithReason('it is restarting');
      default:
        if (KNOWN_MESSAGE_IDS.has(id)) this.#listener.onMessage(id, new Fields(body));
    }
  }

  #scheduleTick(): void {
    this.#cancelTick = startTimer(this.#config.inactivityTimeoutMs / TICKS_PER_TIMEOUT, () => this.#handleTick());
  }

  #handleTick(): void {
    this.#scheduleTick();
    // The first idle tick comes less than a full period after the last frame, so the timeout is never detected late.
    this.#idleTickCount++;
    if (this.#idleTickCount >= TICKS_PER_TIMEOUT) return this.#handleInactivityTimeout();
    if (this.#state !== 'open') return;
    // If the proxy sends other messages but no ping response, it has dropped that response.
    this.#pingWaitTickCount = this.#pingResolvers.length > 0 ? this.#pingWaitTickCount + 1 : 0;
    if (this.#pingWaitTickCount > TICKS_PER_TIMEOUT) this.#resolveAllPings();
    if (this.#idleTickCount === IDLE_TICKS_BEFORE_PING) void this.ping();
    this.#listener.onTick();
  }

  #handleInactivityTimeout(): void {
    // A TCP reset, because after a normal close the kernel could still deliver a write that was reported as failed.
    if (this.#state !== 'connecting') this.#socket.resetAndDestroy();
    const reason = `no response in ${this.#config.inactivityTimeoutMs} ms`;
    if (this.#hasReceivedData) this.#destroyWithReason(reason);
    else this.destroy(proxyErrors.unreachable(this.#config, reason));
  }
}
