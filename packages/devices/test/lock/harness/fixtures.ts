import { CentralManagerProxy, type CentralOptions, GattServer, type PeripheralProxy } from 'blueproxy';
import { type MockPeripheral, MockTransport } from 'blueproxy/mocks';
import { uartNotify, uartWrite } from '../../../src/lock/profile.ts';

export interface LockFixture {
  transport: MockTransport;
  central: CentralManagerProxy;
  mock: MockPeripheral;
  device: PeripheralProxy;
}

/**
 * Installs fake timers for each test. Returns a function that serves a server on a mock transport until the test ends.
 */
export function useMockTransport(): (server: GattServer, options?: CentralOptions) => LockFixture {
  const centrals: CentralManagerProxy[] = [];
  beforeEach(() => jest.useFakeTimers({ doNotFake: ['setImmediate', 'nextTick'] }));
  afterEach(async () => {
    await runTimersUntilSettled(Promise.all(centrals.splice(0).map((central) => central.close())));
    jest.useRealTimers();
  });
  return (server, options) => {
    const transport = new MockTransport();
    const mock = transport.add(server);
    const central = new CentralManagerProxy(transport, options);
    centrals.push(central);
    return { transport, central, mock, device: central.peripheral(mock.id) };
  };
}

/**
 * Advances the fake timers until `promise` settles. Not suitable for calls that use Web Crypto, which takes real time.
 */
export async function runTimersUntilSettled<T>(promise: Promise<T>): Promise<T> {
  const status = { isSettled: false };
  const markSettled = (): void => {
    status.isSettled = true;
  };
  promise.then(markSettled, markSettled);
  await flushPromises();
  for (let elapsedMs = 0; !status.isSettled; elapsedMs += 10) {
    if (elapsedMs > 120_000) throw new Error('The promise is still pending after 120 s of fake time');
    jest.advanceTimersByTime(10);
    await flushPromises();
  }
  return promise;
}

export function flushPromises(): Promise<void> {
  return new Promise(setImmediate);
}

/** A fake lock on Nordic UART that responds to each message with the lines that `reply` returns. */
export class ScriptedLock extends GattServer {
  readonly receivedMessages: string[] = [];

  constructor(reply: (message: string) => string | undefined) {
    let stream = '';
    const write = (bytes: Uint8Array): void => {
      stream += Buffer.from(bytes).toString();
      if (!stream.endsWith('\x03')) return;
      const message = stream.slice(1, -1);
      stream = '';
      this.receivedMessages.push(message);
      const lines = reply(message);
      if (lines !== undefined) this.sendLines(lines);
    };
    super({ uartWrite, uartNotify }, { uartWrite: { write } });
  }

  sendLines(lines: string): void {
    for (const packet of `${lines}\r\n`.match(/.{1,20}/gs)!) {
      this.update('uartNotify', Buffer.from(packet)).catch(() => {});
    }
  }
}
