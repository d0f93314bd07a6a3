import { GattServer } from 'blueproxy';
import { LockServer } from 'blueproxy/devices';
import { chooseDevice, describeInChromium, waitUntil } from '../../../test-support/chromium/chromium.ts';
import { chooseSensor, setUpLibraryPage } from './harness/library-page.ts';
import { sensor, unlisted } from './harness/sensor.ts';

const matchError = (code, text) => ({ code, message: expect.stringMatching(text) });

describeInChromium('the chooser and permissions, in Chromium', () => {
  const harness = setUpLibraryPage();
  const evaluateInPage = (script) => harness.page.evaluate(script);

  test('a page opens a lock', async () => {
    const lock = new LockServer({ password: 'OpenSesame' });
    await harness.bluez.addDevice(lock, { name: 'Door' });
    await chooseDevice(harness.page, 'Door', () =>
      evaluateInPage(
        `central.find({ name: 'Door' }).then((door) => new LockProxy(door, { password: 'OpenSesame' }).open())`,
      ),
    );
    await waitUntil(() => lock.isOpen);
    expect(lock.isOpen).toBe(true);
  });

  test('the services of the profiles are usable, although the filter does not name them', async () => {
    await chooseSensor(harness);
    expect(await evaluateInPage('peripheral.name')).toBe('Sensor');
    expect(await evaluateInPage('peripheral.characteristic(sensor.model).read()')).toBe('S1');
  });

  test.each([
    [{ services: ['FFF0', 0xffe0] }, ['Alpha', 'Beta']],
    [{ services: ['fff0', 'ffe0'], namePrefix: 'Be' }, ['Beta']],
    [{ name: 'Gamma' }, ['Gamma']],
    [{ manufacturerId: 0x1234 }, []],
    [{}, ['Alpha', 'Beta', 'Gamma']],
  ])('the filter %j lists %j', async (filter, names) => {
    await harness.bluez.addDevice(new GattServer(sensor), { name: 'Alpha', services: ['fff0'] });
    await harness.bluez.addDevice(new GattServer(sensor), { name: 'Beta', services: ['ffe0'] });
    await harness.bluez.addDevice(new GattServer(sensor), { name: 'Gamma', services: ['180a'] });
    const prompted = harness.page.waitForDevicePrompt();
    const outcome = evaluateInPage(`captureError(central.find(${JSON.stringify(filter)}))`);
    const prompt = await prompted;
    await waitUntil(() => prompt.devices.length >= names.length);
    expect(prompt.devices.map(({ name }) => name.split(' ')[0]).sort()).toEqual(names);
    await prompt.cancel();
    expect(await outcome).toEqual(matchError('peripheral-not-found', /cancelled/));
  });

  test('a filter that the chooser cannot apply is rejected', async () => {
    expect(await evaluateInPage('captureError(central.find({ minRssi: -60 }))')).toEqual(
      matchError('unsupported', /minRssi/),
    );
  });

  test('without a user gesture, find fails with a hint to call it from a click', async () => {
    const session = await harness.page.createCDPSession();
    await harness.page.goto('about:blank');
    await harness.page.goto(harness.origin);
    const expression = 'captureError(central.find({}))';
    const { result } = await session.send('Runtime.evaluate', { expression, awaitPromise: true, returnByValue: true });
    expect(result.value).toEqual(matchError('permission-denied', /from a click/));
  });

  test('an abort rejects find while the chooser is open', async () => {
    const prompted = harness.page.waitForDevicePrompt();
    const outcome = evaluateInPage(
      'window.controller = new AbortController(); captureError(central.find({}, { signal: controller.signal }))',
    );
    await prompted;
    await evaluateInPage('controller.abort()');
    expect(await outcome).toMatchObject({ code: 'aborted' });
  });

  test('the error for a blocklisted UUID mentions the blocklist', async () => {
    const blocked = matchError('permission-denied', /blocklist/);
    expect(await evaluateInPage(`captureError(central.find({ services: ['1812'] }))`)).toEqual(blocked);
    await chooseSensor(harness);
    expect(await evaluateInPage('captureError(peripheral.characteristic(sensor.serialNumber).read())')).toEqual(
      blocked,
    );
    expect(await evaluateInPage('peripheral.has(sensor.serialNumber)')).toBe(false);
  });

  test('the error for a service that is in no profile mentions the profiles option', async () => {
    await harness.bluez.addDevice(new GattServer({ unlisted }, { unlisted: { value: 1 } }), { name: 'Other' });
    const read = `captureError(central.find({ name: 'Other' }).then((found) => found.characteristic(unlisted).read()))`;
    expect(await chooseDevice(harness.page, 'Other', () => evaluateInPage(read))).toEqual(
      matchError('permission-denied', /profiles/),
    );
  });

  test('a chosen device is known until the page reloads, and then must be chosen again', async () => {
    await chooseSensor(harness);
    const id = await evaluateInPage('peripheral.id');
    expect(await evaluateInPage('central.knownPeripherals().then((known) => known.map(({ id }) => id))')).toEqual([id]);
    expect(await evaluateInPage('central.find({ id: peripheral.id }).then((found) => found === peripheral)')).toBe(
      true,
    );
    await harness.page.reload();
    const outcome = await evaluateInPage(`captureError(central.peripheral('${id}').connect())`);
    expect(outcome).toEqual(matchError('peripheral-not-found', /find\(\) from a click/));
  });

  test('a call fails without an adapter, and succeeds after one is added', async () => {
    harness.bluez.removeAdapter();
    await waitUntil(async () => !(await evaluateInPage('navigator.bluetooth.getAvailability()')));
    const outcome = await evaluateInPage('captureError(central.find({}))');
    harness.bluez.addAdapter();
    expect(outcome).toEqual(matchError('adapter-unavailable', /no Bluetooth adapter/));
    await waitUntil(() => evaluateInPage('navigator.bluetooth.getAvailability()'));
    await chooseSensor(harness);
    expect(await evaluateInPage('level.read()')).toBe(7);
  });
});

describeInChromium('granted devices, in a Chromium that persists permissions', () => {
  const harness = setUpLibraryPage({ persistsPermissions: true });

  async function chooseAndReload() {
    const { device } = await chooseSensor(harness);
    const id = await harness.page.evaluate('peripheral.id');
    await harness.page.reload();
    return {
      device,
      id,
      read: () => harness.page.evaluate(`central.peripheral('${id}').profile(sensor).level.read()`),
    };
  }

  test('after a reload, a saved id connects without the chooser', async () => {
    const { id, read } = await chooseAndReload();
    expect(await read()).toBe(7);
    const known = `central.knownPeripherals({ services: ['fff0'] }).then((known) => known.map(({ id }) => id))`;
    expect(await harness.page.evaluate(known)).toContain(id);
  });

  test('scans for a device that the operating system has removed, and then stops the scan', async () => {
    const { device, read } = await chooseAndReload();
    await waitUntil(() => !harness.bluez.isScanning);
    device.removeFromBus();
    expect(await read()).toBe(7);
    await waitUntil(() => !harness.bluez.isScanning);
  });
});
