import { setTimeout as sleep } from 'node:timers/promises';
import { AttError, GattServer } from 'blueproxy';
import { describeInChromium, waitUntil } from '../../../test-support/chromium/chromium.ts';
import { chooseSensor, setUpLibraryPage } from './harness/library-page.ts';
import { createBluezError } from '../../../test-support/chromium/object-tree.ts';
import { sensor } from './harness/sensor.ts';

describeInChromium('a link, in Chromium', () => {
  const harness = setUpLibraryPage();
  const evaluateInPage = (script) => harness.page.evaluate(script);
  const subscribe = () =>
    evaluateInPage(
      'level.subscribe((value) => received.push(value)).then((subscription) => { window.subscription = subscription })',
    );
  /** Waits until the page has received `lastValue`, and returns all values that it has received. */
  const waitForNotification = async (lastValue) => {
    await waitUntil(() => evaluateInPage(`received.includes(${lastValue})`));
    return evaluateInPage('received');
  };
  const createCountingHandler = () => {
    const handler = {
      subscriptionCount: 0,
      value: 7,
      subscribed: (isEnabled) => isEnabled && handler.subscriptionCount++,
    };
    return handler;
  };

  test('a read is not delivered as a notification, although an equal notification is', async () => {
    const { server } = await chooseSensor(harness);
    await subscribe();
    expect(await evaluateInPage('level.read()')).toBe(7);
    await server.update('level', 8);
    expect(await waitForNotification(8)).toEqual([8]);
    expect(await evaluateInPage('level.read()')).toBe(8);
    await server.update('level', 8);
    await server.update('level', 9);
    expect(await waitForNotification(9)).toEqual([8, 8, 9]);
  });

  test('notifications are delivered while a read is pending', async () => {
    let resolveRead;
    const { server } = await chooseSensor(harness, { read: () => new Promise((resolve) => (resolveRead = resolve)) });
    await subscribe();
    const read = evaluateInPage('level.read()');
    await waitUntil(() => resolveRead);
    for (const value of [1, 2, 3]) await server.update('level', value);
    // On BlueZ, Chromium mistakes the first notification for the read's result, and does not deliver it to the page.
    expect((await waitForNotification(3)).slice(-2)).toEqual([2, 3]);
    resolveRead(7);
    expect(await read).toBe(7);
  });

  test.each([false, true])(
    'a subscription survives link losses without the chooser (bonded: %s)',
    async (cachesAttributes) => {
      const handler = createCountingHandler();
      const { server, device } = await chooseSensor(harness, handler);
      device.cachesAttributes = cachesAttributes;
      await subscribe();
      for (const subscriptionCount of [2, 3]) {
        device.dropLink();
        await waitUntil(() => handler.subscriptionCount === subscriptionCount);
      }
      await server.update('level', 42);
      await server.update('level', 43);
      expect(await waitForNotification(43)).toEqual([42, 43]);
    },
  );

  test('a connect immediately after a disconnect gets a new link, not the closing one', async () => {
    const { device } = await chooseSensor(harness);
    device.disconnectDelayMs = 1000;
    await evaluateInPage('level.read()');
    expect(await evaluateInPage('peripheral.disconnect().then(() => level.read())')).toBe(7);
    expect(device.connectionCount).toBe(2);
  });

  test('an aborted connect is cancelled, and the next one succeeds', async () => {
    const { device } = await chooseSensor(harness);
    device.setInRange(false);
    const outcome = evaluateInPage(
      'window.controller = new AbortController(); captureError(peripheral.connect({ signal: controller.signal }))',
    );
    await waitUntil(() => device.hasPendingConnect);
    await evaluateInPage('controller.abort()');
    expect(await outcome).toMatchObject({ code: 'aborted' });
    await waitUntil(() => !device.hasPendingConnect);
    device.setInRange(true);
    expect(await evaluateInPage('level.read()')).toBe(7);
  });

  test('a failed connect is retried, and rejects with connect-failed if it keeps failing', async () => {
    await chooseSensor(harness);
    let remainingFailureCount = Infinity;
    harness.bluez.tree.intercept = (method) =>
      method === 'Connect' && remainingFailureCount-- > 0 && Promise.reject(createBluezError('Failed'));
    expect(await evaluateInPage('captureError(level.read({ timeout: 1000 }))')).toMatchObject({
      code: 'connect-failed',
    });
    remainingFailureCount = 1;
    expect(await evaluateInPage('level.read()')).toBe(7);
  });

  test('a device that the operating system has removed must be chosen again', async () => {
    const { device } = await chooseSensor(harness);
    await waitUntil(() => !harness.bluez.isScanning);
    device.removeFromBus();
    await waitUntil(async () => (await evaluateInPage('captureError(level.read())')).code === 'peripheral-not-found');
    expect((await evaluateInPage('captureError(level.read())')).message).toMatch(/from a click/);
  });

  test('a read that is interrupted by link loss rejects with disconnected, not refused', async () => {
    const { device } = await chooseSensor(harness, { read: () => new Promise(() => device.dropLink()) });
    expect(await evaluateInPage('captureError(level.read())')).toMatchObject({ code: 'disconnected' });
  });

  test('subscribing again while the device is slow to unsubscribe does not hang the browser', async () => {
    const handler = createCountingHandler();
    const { server } = await chooseSensor(harness, handler);
    await subscribe();
    harness.bluez.tree.intercept = (method) => method === 'StopNotify' && sleep(200);
    await evaluateInPage(`void subscription.unsubscribe();
      new Promise((resolve) => setTimeout(resolve, 50)).then(() => level.subscribe((value) => received.push(value)))`);
    await server.update('level', 5);
    expect(await waitForNotification(5)).toEqual([5]);
    expect(await evaluateInPage('level.read()')).toBe(5);
  });

  test('calls and close settle even if the browser never responds', async () => {
    await chooseSensor(harness);
    await evaluateInPage('level.read()');
    harness.bluez.tree.intercept = (method, path) => {
      if (method !== 'ReadValue') return;
      harness.bluez.tree.remove(path);
      return new Promise(() => {});
    };
    expect(await evaluateInPage('captureError(level.read({ timeout: 500 }))')).toMatchObject({ code: 'timeout' });
    await evaluateInPage('central.close()');
    expect(await evaluateInPage('peripheral.state')).toBe('disconnected');
  });

  test.each([
    ['NotPermitted', 'not-permitted'],
    ['NotPaired', 'pairing-required'],
    ['NotAuthorized', 'pairing-required'],
    ['InvalidValueLength', 'refused'],
    ['NotSupported', 'refused'],
    ['InProgress', 'refused'],
    ['Failed', 'refused'],
  ])('the BlueZ error %s becomes %s for reads and writes', async (name, code) => {
    await chooseSensor(harness);
    harness.bluez.tree.intercept = (method) => method.endsWith('Value') && Promise.reject(createBluezError(name));
    expect(await evaluateInPage('captureError(level.read())')).toMatchObject({ code });
    expect(await evaluateInPage('captureError(level.write(1))')).toMatchObject({ code });
  });

  test('on BlueZ, an insufficient authentication error becomes not-permitted', async () => {
    await chooseSensor(harness, { read: () => Promise.reject(new AttError(0x05)) });
    expect(await evaluateInPage('captureError(level.read())')).toMatchObject({ code: 'not-permitted' });
  });

  test('pair needs byReading, whose read may make the browser show its own dialog', async () => {
    await chooseSensor(harness);
    expect(await evaluateInPage('captureError(peripheral.pair())')).toMatchObject({ code: 'unsupported' });
    expect(await evaluateInPage('captureError(peripheral.pair({ byReading: sensor.level }))')).toBe('it succeeded');
    harness.bluez.tree.intercept = (method) => method === 'ReadValue' && Promise.reject(createBluezError('NotPaired'));
    expect(await evaluateInPage('captureError(peripheral.pair({ byReading: sensor.level }))')).toMatchObject({
      code: 'pairing-failed',
    });
  });

  test('after a characteristic has moved, one call fails and the next finds it', async () => {
    const { device } = await chooseSensor(harness);
    const read = 'peripheral.characteristic(sensor.model).read()';
    await evaluateInPage(read);
    await harness.bluez.replaceServer(device, new GattServer({ model: sensor.model }, { model: { value: 'S2' } }));
    await waitUntil(async () => (await evaluateInPage(`captureError(${read})`)).code === 'disconnected');
    expect(await evaluateInPage(read)).toBe('S2');
  });

  test('close disconnects the link', async () => {
    const { device } = await chooseSensor(harness);
    await subscribe();
    expect(device.isConnected).toBe(true);
    await evaluateInPage('central.close()');
    await waitUntil(() => !device.isConnected);
  });
});
