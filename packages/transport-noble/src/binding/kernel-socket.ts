// Workarounds for the native addons of @abandonware/bluetooth-hci-socket 0.5.3-12 and @stoprocent/bluetooth-hci-socket 2.3.0.
import { ignore } from 'blueproxy/transport';
import type { HciSocket } from './types.ts';

export type HciSocketClass = new () => HciSocket;

/** Retained to prevent garbage collection, which would close their file descriptors a second time. */
const stoppedSockets: HciSocket[] = [];

/** Whether `socket` is the kernel's HCI socket, rather than the USB or serial driver. */
export function isKernelSocket(socket: HciSocket): boolean {
  return 'cleanup' in socket;
}

/**
 * @stoprocent's socket closes its file descriptor whenever its reader thread ends, but continues to use the number,
 * which by then may refer to one of the application's files. This lets the socket start only once, although noble
 * starts it again after an adapter restart, and disables it once it has stopped.
 */
export function guardFileDescriptor(socket: HciSocket): void {
  const isStoprocentAddon = isKernelSocket(socket) && 'reset' in socket;
  if (!isStoprocentAddon) return;
  const originalStart = socket.start.bind(socket);
  const originalStop = socket.stop.bind(socket);
  const hasStarted = (): boolean => '_timer' in socket;
  socket.start = () => {
    if (!hasStarted()) originalStart();
  };
  socket.stop = () => {
    // The addon's methods are read-only: an assignment would throw, and the socket would never stop.
    Object.defineProperties(socket, { write: { value: ignore }, isDevUp: { value: () => false } });
    socket.stop = ignore;
    socket.removeAllListeners().on('error', ignore);
    if (hasStarted()) stoppedSockets.push(socket);
    originalStop();
  };
}

/**
 * Creates a replacement class for the management socket that bleno starts and stops for each link, and only writes to.
 * The original has its file descriptor closed twice, and blocks the event loop when it stops. The replacement opens a
 * socket for each write, and never starts it.
 */
export function createWriteOnlySocketClass(Socket: HciSocketClass): unknown {
  return class {
    on = ignore;
    bindControl = ignore;
    start = ignore;
    stop = ignore;

    write(packet: Buffer): void {
      const socket = new Socket().on('error', ignore);
      socket.bindControl();
      socket.write(packet);
    }
  };
}
