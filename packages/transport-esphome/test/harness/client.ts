import type { Socket } from 'node:net';
import {
  type Frame,
  FrameReader,
  NOISE,
  PLAINTEXT,
  encodeNoiseFrame,
  encodePlaintextFrame,
} from '../../src/wire/frames.ts';
import { MESSAGE } from '../../src/wire/messages.ts';
import { type CipherPair, Handshake } from '../../src/wire/noise.ts';
import { type Body, Fields, encode } from '../../src/wire/protobuf.ts';
import type { ProxySettings } from './options.ts';

const MAC_ADDRESS = '02:00:00:00:00:01';
/** Models a proxy's small TCP buffer. It is in addition to the kernel's buffer. */
const SEND_BUFFER_BYTES = 256 * 1024;

export interface ClientHost {
  readonly settings: ProxySettings;
  readonly key?: Buffer;
  readonly isFrozen: boolean;
  shouldDropMessage(id: number): boolean;
  handleRequest(client: Client, id: number, fields: Fields): void;
  removeClient(client: Client): void;
}

/** The proxy's side of one API connection: framing, session setup and keep-alive. */
export class Client {
  readonly socket: Socket;
  supportsShortUuids = false;
  pingResponseCount = 0;
  readonly #host: ClientHost;
  readonly #reader: FrameReader;
  readonly #pingTimer: NodeJS.Timeout;
  readonly #inactivityTimer: NodeJS.Timeout;
  /** Set while the processing time of a message elapses. */
  #processingTimer?: NodeJS.Timeout;
  #receivedFrames: Frame[] = [];
  /** The output that has accumulated while the proxy is frozen. */
  readonly #unsentFrames: Buffer[] = [];
  #ciphers?: CipherPair;
  #hasSentNoiseHello = false;
  #isLoggedIn = false;
  #isSocketClosed = false;

  constructor(socket: Socket, host: ClientHost) {
    this.socket = socket;
    this.#host = host;
    const { keepAliveMs } = host.settings;
    this.#reader = new FrameReader(host.key ? NOISE : PLAINTEXT);
    this.#pingTimer = setTimeout(() => this.send(MESSAGE.pingRequest), keepAliveMs).unref();
    this.#inactivityTimer = setTimeout(() => this.close(), 2.5 * keepAliveMs).unref();
    socket.setNoDelay().on('error', () => {});
    socket.on('data', (chunk: Buffer) => this.#handleData(chunk));
    socket.on('close', () => {
      this.#isSocketClosed = true;
      this.processQueues();
    });
  }

  send(id: number, body: Body | Buffer = {}): void {
    const bytes = Buffer.isBuffer(body) ? body : encode(body);
    const isBufferFull = this.socket.writableLength > SEND_BUFFER_BYTES;
    if (this.#host.shouldDropMessage(id) || isBufferFull || this.#isHandshakePending) return;
    this.#write(this.#ciphers ? this.#ciphers.fromProxy.encryptFrame(id, bytes) : encodePlaintextFrame(id, bytes));
  }

  close(): void {
    for (const timer of [this.#processingTimer, this.#pingTimer, this.#inactivityTimer]) clearTimeout(timer);
    this.#receivedFrames = [];
    this.socket.destroySoon();
    this.#host.removeClient(this);
  }

  /** Sends the queued output and handles the received frames. Old firmware handles one per iteration of its main loop. */
  processQueues(): void {
    const { messageDelayMs } = this.#host.settings;
    if (this.#host.isFrozen) return;
    for (const bytes of this.#unsentFrames.splice(0)) this.#write(bytes);
    if (this.#isSocketClosed) return this.close();
    while (!this.#processingTimer && this.#receivedFrames.length > 0) {
      if (messageDelayMs > 0) {
        this.#processingTimer = setTimeout(() => {
          this.#processingTimer = undefined;
          this.processQueues();
        }, messageDelayMs);
      }
      this.#handleFrame(this.#receivedFrames.shift()!);
    }
  }

  get #isHandshakePending(): boolean {
    return this.#host.key !== undefined && !this.#ciphers;
  }

  #write(bytes: Buffer): void {
    if (this.#host.isFrozen) this.#unsentFrames.push(bytes);
    else if (this.socket.writable) this.socket.write(bytes);
  }

  #handleData(chunk: Buffer): void {
    try {
      this.#receivedFrames.push(...this.#reader.read(chunk));
    } catch {
      if (this.#host.key) this.#write(encodeNoiseFrame(Buffer.from('\x01Bad indicator byte')));
      else if (!this.#host.settings.isOldFirmware) this.#write(Buffer.from('\0Bad indicator byte'));
      return this.close();
    }
    this.processQueues();
  }

  #handleFrame(frame: Frame): void {
    if (this.#isHandshakePending) return this.#handleHandshakeFrame(frame.body);
    const { id, body } = this.#ciphers ? this.#ciphers.toProxy.decryptFrame(frame.body) : frame;
    const fields = new Fields(body);
    const { isOldFirmware, name, password, featureFlags } = this.#host.settings;
    this.#pingTimer.refresh();
    this.#inactivityTimer.refresh();
    switch (id) {
      case MESSAGE.helloRequest: {
        const clientMinorVersion = fields.getNumber(3);
        const minorVersion = isOldFirmware ? 10 : 15;
        this.supportsShortUuids = !isOldFirmware && clientMinorVersion >= 12;
        return this.send(MESSAGE.helloResponse, { 1: 1, 2: minorVersion, 3: `${name} (esphome vdev)`, 4: name });
      }
      case MESSAGE.loginRequest:
        this.#isLoggedIn = fields.getText(1) === password;
        if (isOldFirmware) this.send(MESSAGE.loginResponse, { 1: !this.#isLoggedIn });
        return;
      case MESSAGE.disconnectRequest:
        this.send(MESSAGE.disconnectResponse);
        return this.close();
      case MESSAGE.pingRequest:
        return this.send(MESSAGE.pingResponse);
      case MESSAGE.pingResponse:
        this.pingResponseCount++;
        return;
      case MESSAGE.deviceInfoRequest: {
        const legacyVersion = isOldFirmware && featureFlags ? 5 : 0;
        const bytes = encode({ 2: name, 3: MAC_ADDRESS, 4: 'dev', 6: 'host', 11: legacyVersion, 15: featureFlags });
        // The firmware writes fields in the order of its .proto file, in which 12 follows 15.
        return this.send(MESSAGE.deviceInfoResponse, Buffer.concat([bytes, encode({ 12: 'Host' })]));
      }
      case MESSAGE.capabilitiesRequest:
        if (isOldFirmware) return;
        return this.send(MESSAGE.capabilitiesResponse, { 1: encode({ 1: featureFlags, 2: MAC_ADDRESS }) });
      default:
        if (isOldFirmware && !this.#isLoggedIn) return this.close();
        this.#host.handleRequest(this, id, fields);
    }
  }

  #handleHandshakeFrame(content: Buffer): void {
    const { isOldFirmware, name } = this.#host.settings;
    if (!this.#hasSentNoiseHello) {
      this.#hasSentNoiseHello = true;
      const macAddressField = isOldFirmware ? '' : '020000000001\0';
      return this.#write(encodeNoiseFrame(Buffer.from(`\x01${name}\0${macAddressField}`)));
    }
    const handshake = new Handshake(this.#host.key!);
    try {
      handshake.readMessage(content.subarray(1));
    } catch {
      this.#write(encodeNoiseFrame(Buffer.from('\x01Handshake MAC failure')));
      return this.close();
    }
    this.#write(encodeNoiseFrame(Buffer.concat([Buffer.of(0), handshake.writeMessage()])));
    this.#ciphers = handshake.split();
  }
}
