/** @jest-environment jsdom */
import { act, cleanup, render, renderHook } from '@testing-library/react';
import { BleError, CentralManagerProxy, GattServer, codecs, defineCharacteristic } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import { useAdapterState, useCharacteristic, useConnectionState, useScan } from 'blueproxy/react';
import { StrictMode } from 'react';

const defineTestCharacteristic = (uuid, properties) =>
  defineCharacteristic({ service: 'fff0', uuid, properties, codec: codecs.uint16 });
const profile = {
  level: defineTestCharacteristic('fff1', ['read', 'notify']),
  pulse: defineTestCharacteristic('fff2', ['notify']),
  model: defineTestCharacteristic('fff3', ['read']),
};

let server, transport, device, central, peripheral;

beforeEach(() => {
  jest.useFakeTimers();
  server = new GattServer(profile, { level: { value: 7 }, model: { value: 3 } });
  transport = new MockTransport();
  device = transport.add(server);
  central = new CentralManagerProxy(transport);
  peripheral = central.peripheral(device.id);
});

afterEach(async () => {
  cleanup();
  await advanceTime(0);
  await central.close();
  await advanceTime(0);
  const timerCount = jest.getTimerCount();
  jest.useRealTimers();
  expect(timerCount).toBe(0);
});

const advanceTime = (durationMs = 1000) => act(() => jest.advanceTimersByTimeAsync(durationMs));
const countCalls = (name) => device.calls.filter(({ operation }) => operation === name).length;

async function actAndAdvance(action) {
  await act(async () => void action());
  await advanceTime();
}

async function renderCharacteristicHook(definition = profile.level) {
  const hook = renderHook(() => useCharacteristic(peripheral, definition), { wrapper: StrictMode });
  await advanceTime();
  return hook;
}

describe('useConnectionState', () => {
  test('tracks the connection state without initiating a connection', async () => {
    const { result } = renderHook(() => useConnectionState(peripheral), { wrapper: StrictMode });
    await advanceTime();
    expect(result.current).toBe('disconnected');
    await actAndAdvance(() => peripheral.connect({ keep: true }));
    expect(result.current).toBe('connected');
    await actAndAdvance(() => {
      device.inRange = false;
    });
    expect(result.current).toBe('reconnecting');
  });

  test('updates when the peripheral argument changes', async () => {
    await actAndAdvance(() => peripheral.connect());
    const { result, rerender } = renderHook(useConnectionState, { initialProps: undefined });
    expect(result.current).toBe('disconnected');
    rerender(peripheral);
    expect(result.current).toBe('connected');
  });
});

describe('useCharacteristic', () => {
  test('returns the initially read value, then each notified value', async () => {
    const { result } = await renderCharacteristicHook();
    expect(result.current).toEqual({ value: 7, error: undefined });
    await actAndAdvance(() => server.update('level', 8));
    expect(result.current.value).toBe(8);
  });

  test("performs only the operations that the definition's properties allow", async () => {
    const pulse = await renderCharacteristicHook(profile.pulse);
    expect([pulse.result.current, countCalls('read')]).toEqual([{ value: undefined, error: undefined }, 0]);
    const model = await renderCharacteristicHook(profile.model);
    expect([model.result.current.value, countCalls('subscribe')]).toEqual([3, 1]);
  });

  test('reports no error if the definition is readable but the device only notifies', async () => {
    const { result } = await renderCharacteristicHook(defineTestCharacteristic('fff2', ['read', 'notify']));
    expect(result.current.error).toBeUndefined();
    await actAndAdvance(() => server.update('pulse', 60));
    expect(result.current.value).toBe(60);
  });

  test('components share one subscription and one read under StrictMode, until the last one unmounts', async () => {
    const Level = () => <i>{useCharacteristic(central.peripheral(device.id), profile.level).value}</i>;
    const createLevelList = (length) => (
      <StrictMode>
        {Array.from({ length }, (_, key) => (
          <Level key={key} />
        ))}
      </StrictMode>
    );
    const { container, rerender } = render(createLevelList(2));
    await advanceTime();
    rerender(createLevelList(3));
    expect(container.textContent).toBe('777');
    rerender(createLevelList(1));
    await advanceTime();
    expect([countCalls('subscribe'), countCalls('read'), countCalls('unsubscribe')]).toEqual([1, 1, 0]);
    rerender(createLevelList(0));
    await advanceTime();
    expect(countCalls('unsubscribe')).toBe(1);
  });

  test('a slow read does not replace a newer notification', async () => {
    device.delay('read', 5000);
    const { result } = await renderCharacteristicHook();
    await actAndAdvance(() => device.notifyRaw(profile.level, Uint8Array.of(9, 0)));
    await advanceTime(5000);
    expect([result.current.value, countCalls('read')]).toEqual([9, 1]);
  });

  test('a malformed value sets error and keeps the previous value, until a valid one arrives', async () => {
    const { result } = await renderCharacteristicHook();
    await actAndAdvance(() => device.notifyRaw(profile.level, Uint8Array.of(1)));
    expect(result.current).toMatchObject({ value: 7, error: { code: 'decode-failed' } });
    await actAndAdvance(() => server.update('level', 8));
    expect(result.current).toEqual({ value: 8, error: undefined });
  });

  test('reports an error while the device is out of range, and recovers when it returns', async () => {
    device.inRange = false;
    const { result } = await renderCharacteristicHook();
    await advanceTime(120_000);
    expect(result.current.error).toBeDefined();
    device.inRange = true;
    await advanceTime(15_000);
    expect(result.current).toEqual({ value: 7, error: undefined });
  });

  test('reports adapter-off while the adapter is off, and recovers after power-on', async () => {
    transport.setState('poweredOff');
    const { result } = await renderCharacteristicHook();
    expect(result.current.error.code).toBe('adapter-off');
    transport.setState('poweredOn');
    await advanceTime(15_000);
    expect(result.current).toEqual({ value: 7, error: undefined });
  });

  test('reads the value again after link loss', async () => {
    const { result } = await renderCharacteristicHook();
    await actAndAdvance(() => {
      device.inRange = false;
    });
    await actAndAdvance(() => server.update('level', 8));
    expect(result.current.value).toBe(7);
    device.inRange = true;
    await advanceTime(60_000);
    expect([result.current.value, countCalls('subscribe')]).toEqual([8, 2]);
  });

  test.each([true, false])('stays idle after disconnect() until the next connect() (in range: %s)', async (inRange) => {
    const { result } = await renderCharacteristicHook();
    await actAndAdvance(() => {
      device.inRange = inRange;
    });
    await actAndAdvance(() => peripheral.disconnect());
    device.inRange = true;
    await advanceTime(60_000);
    expect(device.connected).toBe(false);
    await actAndAdvance(() => peripheral.connect());
    await actAndAdvance(() => server.update('level', 8));
    expect(result.current).toEqual({ value: 8, error: undefined });
  });

  test('reports a missing characteristic, and does not retry', async () => {
    const { result } = await renderCharacteristicHook(defineTestCharacteristic('fff9', ['notify']));
    expect([result.current.error.code, jest.getTimerCount()]).toEqual(['characteristic-not-found', 0]);
  });

  test("never returns the previous peripheral's value after the argument changes", async () => {
    const otherPeripheral = central.peripheral(transport.add(new GattServer(profile, { level: { value: 1 } })).id);
    const { result, rerender } = renderHook(
      (currentPeripheral) => useCharacteristic(currentPeripheral, profile.level),
      {
        initialProps: peripheral,
      },
    );
    await advanceTime();
    rerender(otherPeripheral);
    expect(result.current.value).toBeUndefined();
    await advanceTime();
    expect(result.current.value).toBe(1);
    rerender(undefined);
    expect(result.current.value).toBeUndefined();
  });

  test('stops retrying when unmounted while the device is out of range', async () => {
    device.inRange = false;
    const { unmount } = await renderCharacteristicHook();
    unmount();
    await advanceTime();
    device.inRange = true;
    await advanceTime(60_000);
    expect(device.connected).toBe(false);
  });
});

test('useAdapterState opens the transport and tracks the adapter state', async () => {
  const { result } = renderHook(() => useAdapterState(central), { wrapper: StrictMode });
  const states = [result.current];
  for (const state of ['poweredOn', 'poweredOff']) {
    await actAndAdvance(() => transport.setState(state));
    states.push(result.current);
  }
  expect(states).toEqual(['unknown', 'poweredOn', 'poweredOff']);
});

describe('useScan', () => {
  const renderScanHook = (initialProps) =>
    renderHook((filter) => useScan(central, filter && { ...filter }), { initialProps, wrapper: StrictMode });
  const getResultIds = ({ current }) => current.results.map((result) => result.peripheral.id);

  test('lists each device once with its latest RSSI, until it has not advertised for 30 s', async () => {
    const otherDevice = transport.add(server, { name: 'Other' });
    const scan = jest.spyOn(transport, 'scan');
    const { result, unmount } = renderScanHook({});
    await actAndAdvance(() => {
      device.rssi = -80;
    });
    expect([getResultIds(result), result.current.results[0].rssi]).toEqual([[device.id, otherDevice.id], -80]);
    await actAndAdvance(() => {
      void peripheral.connect();
      otherDevice.inRange = false;
    });
    await advanceTime(30_000);
    expect([getResultIds(result), scan.mock.calls.length]).toEqual([[device.id], 1]);
    unmount();
    expect(central.isScanning).toBe(false);
  });

  test('clears the results when the filter changes, and stops scanning for null', async () => {
    const otherDevice = transport.add(server, { name: 'Other' });
    const { result, rerender } = renderScanHook({});
    await advanceTime();
    rerender({ name: 'Other' });
    expect(getResultIds(result)).toEqual([]);
    await advanceTime();
    expect(getResultIds(result)).toEqual([otherDevice.id]);
    rerender(null);
    await advanceTime();
    expect([getResultIds(result), central.isScanning]).toEqual([[], false]);
  });

  test('reports scan errors, and resumes after a transient one', async () => {
    const { result } = renderScanHook({});
    const codes = [];
    for (const action of [
      () => transport.setState('poweredOff'),
      () => transport.setState('poweredOn'),
      () => transport.failScan(new BleError('scan-failed', 'status 2')),
      () => {},
      () => {},
    ]) {
      await actAndAdvance(action);
      codes.push(result.current.error?.code);
    }
    expect([codes[0], codes[1], codes[2], codes[4], central.isScanning]).toEqual([
      'adapter-off',
      undefined,
      'scan-failed',
      undefined,
      true,
    ]);
  });

  test('returns an invalid filter as an invalid-argument error', async () => {
    const { result } = renderScanHook({ services: ['18F'] });
    await advanceTime();
    expect(result.current.error.code).toBe('invalid-argument');
  });
});
