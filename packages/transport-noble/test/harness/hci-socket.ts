import { EventEmitter } from 'node:events';
import { constants } from 'node:os';
import type { VirtualController } from './virtual-controller.ts';

/** The npm scope of a noble fork, and of the socket package that it uses. */
export type Fork = 'abandonware' | 'stoprocent';
export const FORKS: readonly Fork[] = ['abandonware', 'stoprocent'];

/** The two native addons report the same failure differently: only @abandonware's sets `code`. */
function createSystemError(fork: Fork, code: 'EPERM' | 'ENODEV' | 'EAFNOSUPPORT' | 'ENETDOWN', syscall: string): Error {
  const message = {
    EPERM: 'Operation not permitted',
    ENETDOWN: 'Network is down',
    ENODEV: 'No such device',
    EAFNOSUPPORT: 'Address family not supported by protocol',
  }[code];
  return Object.assign(
    new Error(message),
    { errno: constants.errno[code], syscall },
    fork === 'abandonware' && { code },
  );
}

/**
 * Creates a fake of the exports of `@<fork>/bluetooth-hci-socket`, on a virtual controller. Like the native socket, a
 * started socket keeps the process alive until it is stopped. `runningSockets` holds those sockets.
 */
export function createSocketPackage(
  fork: Fork,
  adapter: VirtualController,
  runningSockets: Set<{ stop(): void }>,
): unknown {
  class HciSocket extends EventEmitter {
    #isBound = false;
    #keepAliveTimer?: NodeJS.Timeout;
    readonly #forwardPacket = (packet: Buffer): boolean => this.emit('data', packet);

    constructor() {
      super();
      const failsToOpen = fork === 'abandonware' && adapter.options.fault === 'no-bluetooth';
      if (failsToOpen) throw createSystemError(fork, 'EAFNOSUPPORT', 'socket');
    }

    bindRaw(): void {
      if (adapter.options.fault === 'no-adapter') throw createSystemError(fork, 'ENODEV', 'bind');
      this.#isBound = this.#tryOpen();
    }

    bindUser(): void {
      this.bindRaw();
    }

    /** bleno opens the kernel's management channel for each connection. This fake never responds on it. */
    bindControl(): void {}

    setFilter(): void {}

    isDevUp(): boolean {
      return this.#tryOpen() && adapter.powered;
    }

    write(packet: Buffer): void {
      if (!this.#tryOpen() || !this.#isBound) return;
      if (!adapter.powered) this.emit('error', createSystemError(fork, 'ENETDOWN', 'write'));
      else if (adapter.options.fault === 'no-permission') this.emit('error', createSystemError(fork, 'EPERM', 'write'));
      else adapter.write(packet);
    }

    start(): void {
      this.#stopReading();
      if (!this.#tryOpen()) return;
      if (this.#isBound) adapter.on('data', this.#forwardPacket);
      this.#keepAliveTimer = setInterval(() => {}, 2 ** 30);
      runningSockets.add(this);
    }

    stop(): void {
      this.#stopReading();
    }

    #stopReading(): void {
      adapter.off('data', this.#forwardPacket);
      clearInterval(this.#keepAliveTimer);
      runningSockets.delete(this);
    }

    /** @stoprocent's addon retries the creation of its socket in every call. */
    #tryOpen(): boolean {
      if (adapter.options.fault !== 'no-bluetooth') return true;
      this.emit('error', createSystemError(fork, 'EAFNOSUPPORT', 'socket creation failed'));
      return false;
    }
  }

  class KernelSocket extends HciSocket {
    cleanup(): void {}
  }

  /** Its reader thread closes the file descriptor when it ends, which happens on `stop` and on a second `start`. */
  class ThreadedKernelSocket extends KernelSocket {
    declare _timer?: object;
    #isClosed = false;

    reset(): void {}

    override start(): void {
      if (this._timer) super.stop();
      else super.start();
      this.#isClosed = !!this._timer;
      this._timer = {};
    }

    override stop(): void {
      this.#isClosed ||= !!this._timer;
      super.stop();
    }

    override isDevUp(): boolean {
      return this.#checkOpen('isDevUp') && super.isDevUp();
    }

    override write(packet: Buffer): void {
      if (this.#checkOpen('write')) super.write(packet);
    }

    #checkOpen(methodName: string): boolean {
      if (this.#isClosed) adapter.callsAfterClose.push(methodName);
      return !this.#isClosed;
    }
  }

  const { kernelSocket } = adapter.options;
  if (fork === 'stoprocent' && kernelSocket) {
    // Node-API makes an addon's methods read-only. The package's own wrapper overrides only start and stop.
    for (const name of ['bindRaw', 'bindUser', 'bindControl', 'isDevUp', 'setFilter', 'write', 'cleanup'] as const) {
      const value = ThreadedKernelSocket.prototype[name];
      Object.defineProperty(ThreadedKernelSocket.prototype, name, { value, writable: false, configurable: false });
    }
  }
  if (fork === 'abandonware') return kernelSocket ? KernelSocket : HciSocket;
  return { loadDriver: () => (kernelSocket ? ThreadedKernelSocket : HciSocket) };
}
