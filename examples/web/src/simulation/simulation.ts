import type { GattServer } from 'blueproxy';
import { LedProxy, LockServer, RgbLedProxy, RgbLedServer, SensorBoardServer } from 'blueproxy/devices';
import { type MockPeripheral, MockTransport } from 'blueproxy/mocks';
import { useSyncExternalStore } from 'react';

export interface Simulated<Server> {
  name: string;
  server: Server;
  /** The mock peripheral, which controls the device's range, latency and faults. */
  air: MockPeripheral;
}

interface SimulatedLock extends Simulated<LockServer> {
  kind: 'password' | 'key';
  secret: string;
  hasSensors: boolean;
}

const PASSWORD = 'OpenSesame';
const KEY_BYTE = 'ab';
const OPEN_DURATION_MS = 4000;
const SAMPLE_INTERVAL_MS = 1000;
/** The typical latencies of a real link, so that the app's pending states are visible. */
const LATENCY_MS = { connect: 400, read: 30, write: 30 };

/** The library's device servers, on a mock transport. */
export class Simulation {
  readonly transport = new MockTransport();
  readonly locks: SimulatedLock[];
  readonly board: Simulated<SensorBoardServer>;
  readonly light: Simulated<RgbLedServer>;
  /** The board's readings oscillate around this value, in °C. */
  roomTemperature = 21;
  readonly #listeners = new Set<() => void>();
  readonly #sampleTimer: ReturnType<typeof setInterval>;
  #changeCount = 0;

  constructor() {
    const onChange = (): void => this.applyChange(() => {});
    const key = new Uint8Array(32).fill(parseInt(KEY_BYTE, 16));
    const bean = new LockServer({ password: PASSWORD, openFor: OPEN_DURATION_MS, onChange });
    const nano = new LockServer({ key, link: 'uart', openFor: OPEN_DURATION_MS, onChange });
    this.locks = [
      { ...this.#addDevice('Front door', 1, bean), secret: PASSWORD, kind: 'password', hasSensors: true },
      { ...this.#addDevice('Workshop', 2, nano), secret: KEY_BYTE.repeat(32), kind: 'key', hasSensors: false },
    ];
    this.board = this.#addDevice('Nano 33 BLE Sense', 3, new SensorBoardServer({ onChange }), LedProxy.services);
    this.light = this.#addDevice('Desk lamp', 4, new RgbLedServer({ onChange }), RgbLedProxy.services);

    let seconds = 0;
    this.#sampleTimer = setInterval(() => {
      seconds++;
      this.board.server.temperature = this.roomTemperature + Math.round(2 * Math.sin(seconds / 2));
    }, SAMPLE_INTERVAL_MS);
  }

  /** Returns the simulated lock with this `id`, if there is one. */
  findLock(id: string | undefined): SimulatedLock | undefined {
    return this.locks.find(({ air }) => air.id === id);
  }

  /** Runs `mutate`, which changes a device, and notifies the subscribers. */
  applyChange(mutate: () => unknown): void {
    mutate();
    this.#changeCount++;
    for (const listener of this.#listeners) listener();
  }

  readonly subscribe = (listener: () => void): (() => void) => {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  };

  readonly getChangeCount = (): number => this.#changeCount;

  stop(): void {
    clearInterval(this.#sampleTimer);
  }

  #addDevice<S extends GattServer>(
    name: string,
    serial: number,
    server: S,
    services?: readonly string[],
  ): Simulated<S> {
    const air = this.transport.add(server, { id: `c0ffee00000${serial}`, name, services });
    for (const operation of ['connect', 'read', 'write'] as const) air.delay(operation, LATENCY_MS[operation]);
    return { name, server, air };
  }
}

/** Renders again whenever a simulated device changes. */
export function useSimulationUpdates(simulation: Simulation): void {
  useSyncExternalStore(simulation.subscribe, simulation.getChangeCount);
}
