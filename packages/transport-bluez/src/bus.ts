import type { EventEmitter } from 'node:events';
import type { Duplex } from 'node:stream';
import { Message, type MessageBus, MessageType, Variant, sessionBus } from '@jellybrick/dbus-next';

export const DBUS = 'org.freedesktop.DBus';

/** An outgoing D-Bus method call. */
export interface MethodCall {
  path: string;
  /** The method's name with its interface, such as `org.bluez.Device1.Connect`. */
  method: string;
  signature?: string;
  body?: unknown[];
  /** Called synchronously with the reply. A promise callback would run only after the later signals of the same chunk. */
  onReply?(result: unknown): void;
}

/** An incoming signal or method call. */
export interface IncomingMessage {
  sender?: string;
  path?: string;
  member?: string;
  body: unknown[];
}

export interface BusEvents {
  onSignal?(onSignal: IncomingMessage): void;
  /** Resolves with the call's uint32 result, if it has one. A rejection is sent as `org.bluez.Error.Rejected`. */
  onMethodCall?(call: IncomingMessage): Promise<number | void>;
  /** Called when the connection fails or the bus closes it, but not after `Bus.close`. */
  onClose?(): void;
}

/** A D-Bus error reply. */
export class BusError extends Error {
  override name = 'BusError';
  /** The last component of the D-Bus error name, such as `InProgress`. */
  readonly kind: string;

  constructor(errorName: string, message: string) {
    super(message);
    this.kind = errorName.slice(errorName.lastIndexOf('.') + 1);
  }
}

/** Whether `error` is a `BusError` of one of the given `kinds`. */
export function isBusError(error: unknown, ...kinds: string[]): boolean {
  return error instanceof BusError && kinds.includes(error.kind);
}

export const createVariant = (signature: string, value: unknown): unknown => new Variant(signature, value);

const createDisconnectedError = (): BusError => new BusError('Disconnected', 'The connection to D-Bus has ended');

/** One D-Bus connection. It rejects pending calls when the socket closes, which dbus-next does not do. */
export class Bus {
  /** Resolves when the bus has accepted the connection. Rejects on a socket or authentication error. */
  readonly ready: Promise<void>;
  readonly #bus: MessageBus;
  readonly #pendingCalls = new Map<number, (reply: Message | BusError) => void>();
  #socket?: Duplex;
  #isClosed = false;
  #rejectReady?: (error: unknown) => void;
  readonly #events: BusEvents;

  constructor(address: string, events: BusEvents) {
    this.#events = events;
    // Despite its name, `sessionBus` is the function of dbus-next that accepts any address.
    this.#bus = sessionBus({ busAddress: address, authMethods: ['EXTERNAL'] });
    this.ready = new Promise((resolve, reject) => {
      this.#rejectReady = reject;
      this.#bus.once('connect', resolve);
    });
    (this.#bus as EventEmitter).on('error', (error) => this.#handleFailure(error));
    this.#bus.on('message', (message) => this.#handleMessage(message));
    this.#bus.addMethodHandler((message: Message) => {
      this.#handleMethodCall(message);
      return true;
    });
    // dbus-next emits no event when its socket closes, and creates the socket a few microtasks after this call.
    setImmediate(() => {
      this.#socket = (this.#bus as unknown as { _connection: { stream?: Duplex } })._connection.stream;
      if (this.#isClosed) this.#socket?.destroy();
      this.#socket?.once('close', () => this.#handleFailure(createDisconnectedError()));
    });
  }

  /** Sends a method call synchronously, and resolves with the first value of the reply. */
  call<T = void>(destination: string, { path, method, signature, body, onReply }: MethodCall): Promise<T> {
    return new Promise((resolve, reject) => {
      const dotIndex = method.lastIndexOf('.');
      const names = { interface: method.slice(0, dotIndex), member: method.slice(dotIndex + 1) };
      const message = new Message({ destination, path, ...names, signature, body });
      if (!this.#sendMessage(message)) throw createDisconnectedError();
      this.#pendingCalls.set(message.serial!, (reply) => {
        if (reply instanceof BusError) return reject(reply);
        if (reply.errorName) return reject(new BusError(reply.errorName, String(reply.body[0] ?? reply.errorName)));
        onReply?.(reply.body[0]);
        resolve(reply.body[0] as T);
      });
    });
  }

  /** Calls a method of the bus daemon that takes one string argument. */
  callBusDaemon<T = void>(member: string, argument: string): Promise<T> {
    return this.call(DBUS, {
      path: '/org/freedesktop/DBus',
      method: `${DBUS}.${member}`,
      signature: 's',
      body: [argument],
    });
  }

  /** Calls `sendCalls`, and passes the messages that it sends to the socket in one system call. */
  sendInOneWrite<T>(sendCalls: () => T): T {
    this.#socket?.cork();
    try {
      return sendCalls();
    } finally {
      this.#socket?.uncork();
    }
  }

  close(): void {
    this.#isClosed = true;
    this.#socket?.destroy();
    this.#rejectReady?.(createDisconnectedError());
    for (const settle of this.#pendingCalls.values()) settle(createDisconnectedError());
    this.#pendingCalls.clear();
  }

  #sendMessage(message: Message): boolean {
    const isOpen = !this.#isClosed && this.#socket?.writable !== false;
    if (isOpen) this.#bus.send(message);
    return isOpen;
  }

  #handleFailure(error: unknown): void {
    if (this.#isClosed) return;
    this.#rejectReady?.(error);
    this.close();
    this.#events.onClose?.();
  }

  #handleMessage(message: Message): void {
    if (this.#isClosed) return;
    if (message.type === MessageType.SIGNAL) return this.#events.onSignal?.(message);
    if (message.type === MessageType.METHOD_CALL) return;
    const settle = this.#pendingCalls.get(message.replySerial!);
    this.#pendingCalls.delete(message.replySerial!);
    settle?.(message);
  }

  #handleMethodCall(message: Message): void {
    const response = this.#events.onMethodCall?.(message) ?? Promise.reject(new Error('No object is exported'));
    response.then(
      (result) =>
        this.#sendMessage(
          result === undefined ? Message.newMethodReturn(message) : Message.newMethodReturn(message, 'u', [result]),
        ),
      () => this.#sendMessage(Message.newError(message, 'org.bluez.Error.Rejected', 'Rejected')),
    );
  }
}
