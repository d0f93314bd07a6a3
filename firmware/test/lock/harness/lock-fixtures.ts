import { CentralManagerProxy, type PeripheralProxy, type Transport } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import { lockSecretFile } from '../../../../packages/devices/src/lock/index.ts';
import { HostBoard } from '../../host/host-board.ts';
import { buildBean } from './build-bean.ts';
import { buildNano } from './build-nano.ts';
import { EmulatedBean } from './emulated-bean.ts';
import type { RawSecret } from './lock-console.ts';

export const NANO_RELAY_PIN = 2;

/** A lock sketch on a simulated board with a virtual clock, and a central in range of it. */
export interface LockFixture<Board = unknown> {
  board: Board;
  device: PeripheralProxy;
  /** Returns the intervals during which the relay pin was low, in milliseconds on the board's clock. */
  getOpenIntervals(): { from: number; until?: number }[];
  /** Runs the board until `promise` settles. */
  runUntilSettled<T>(promise: Promise<T>): Promise<T>;
  run(ms: number): Promise<void>;
  powerCycle(): Promise<void>;
  close(): Promise<void>;
}

// Real-time timeouts are unreliable on a busy machine, so they are disabled. The board's clock limits each call.
function createCentral(transport: Transport): CentralManagerProxy {
  return new CentralManagerProxy(transport, { timeouts: { operation: Infinity, connect: Infinity } });
}

export async function createBeanFixture(secret: RawSecret): Promise<LockFixture<EmulatedBean>> {
  const board = new EmulatedBean((await buildBean(lockSecretFile.format(secret))).binary);
  const transport = new MockTransport();
  const mock = transport.add(board.controller);
  const central = createCentral(transport);
  board.run(200);
  return {
    board,
    device: central.peripheral(mock.id),
    getOpenIntervals: () => board.openIntervals,
    runUntilSettled: (promise) => board.runUntilSettled(promise),
    run: async (ms) => board.run(ms),
    async powerCycle() {
      mock.dropLink();
      board.powerCycle();
      board.run(200);
      await new Promise(setImmediate);
    },
    close: () => central.close(),
  };
}

export async function createNanoFixture(secret: RawSecret): Promise<LockFixture<HostBoard>> {
  const board = await HostBoard.start(await buildNano(lockSecretFile.format(secret)));
  const central = createCentral(board.createTransport());
  return {
    board,
    device: central.peripheral(board.id),
    getOpenIntervals: () =>
      board.pinChanges
        .filter(({ pin }) => pin === NANO_RELAY_PIN)
        .flatMap(({ state, at }, i, changes) => (state === 'low' ? { from: at, until: changes[i + 1]?.at } : [])),
    runUntilSettled: (promise) => board.runUntilSettled(promise),
    run: (ms) => board.run(ms),
    powerCycle: () => board.reboot(),
    async close() {
      await central.close();
      await board.stop();
    },
  };
}
