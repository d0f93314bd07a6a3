import { LedProxy, LockProxy, LockServer, RgbLedProxy, RgbLedServer, SensorBoardServer } from 'blueproxy/devices';
import { chooseDevice, describeInChromium, waitUntil } from '../../../test-support/chromium/chromium.ts';
import { type AppDriver, setUpApp } from './app-harness.ts';

async function useRealDevices(app: AppDriver) {
  await app.toggleSwitch('Simulate devices');
  await app.page.evaluate('navigator.bluetooth.getAvailability()');
}

async function chooseBoardAndLight(app: AppDriver) {
  const board = new SensorBoardServer();
  const light = new RgbLedServer();
  const boardDevice = await app.harness.bluez.addDevice(board, { name: 'Board', services: LedProxy.services });
  const lightDevice = await app.harness.bluez.addDevice(light, { name: 'Lamp', services: RgbLedProxy.services });
  await useRealDevices(app);

  await app.press('Board', 'link');
  await chooseDevice(app.page, 'Board', () => app.press('Start scan'));
  await app.press('On');
  await app.press('Read');
  await app.expectText('21 °C');
  expect(board.led).toBe(true);
  await app.toggleSwitch('Notify');

  await app.press('Light', 'link');
  await chooseDevice(app.page, 'Lamp', () => app.press('Choose a light'));
  await app.expectText(/Battery\s+100%/);
  await app.moveSlider('Blue', 'End');
  await waitUntil(() => light.color.blue === 255);
  return { board, light, boardDevice, lightDevice };
}

/** Repeats the notification until the page shows it, as the real board notifies every second. */
async function expectNotifications(app: AppDriver, board: SensorBoardServer, celsius: number) {
  await waitUntil(async () => {
    board.temperature = celsius;
    return (await app.getText()).includes(`${celsius} °C`);
  });
  await app.expectText('Connected to Board');
  await app.page.waitForSelector('::-p-xpath(//button[@aria-pressed="true"][.="On"])');
}

async function chooseLock(app: AppDriver, name = 'Door') {
  const lock = new LockServer({ password: 'OpenSesame' });
  const device = await app.harness.bluez.addDevice(lock, { name, services: LockProxy.services.slice(0, 1) });
  await useRealDevices(app);
  await chooseDevice(app.page, name, () => app.press('Choose a lock'));
  await app.expectText(`Connected to ${name}`);
  return { lock, device };
}

describeInChromium('the app through Web Bluetooth', () => {
  const app = setUpApp();

  test('a wrong password leaves the lock closed, and the correct one opens it', async () => {
    const { lock } = await chooseLock(app);
    await app.expectText(/21\.0 °C.*3\.5225 V/s);
    await app.enterSecret('OpenBarley');
    await app.press('Open');
    await app.expectText(/Incorrect password!\s+If this lock was set up with a key/);
    expect(lock.isOpen).toBe(false);
    await app.press('Forget password');
    await app.expectNoText('Incorrect password!');
    await app.enterSecret('OpenSesame');
    await app.press('Open');
    await app.expectText('Lock opened');
    expect(lock.isOpen).toBe(true);
  });

  test('after a link loss the lock reconnects without the chooser, and opens', async () => {
    const { lock, device } = await chooseLock(app);
    await app.enterSecret('OpenSesame');
    device.setInRange(false);
    await app.expectText('Cannot reach Door');
    lock.battery = 0;
    device.setInRange(true);
    await app.expectText('2.0000 V');
    await app.press('Open');
    await app.expectText('Lock opened');
  });

  test('a lock whose permission is lost on reload must be chosen again, and HTML in its name is escaped', async () => {
    const name = '<img src=x onerror=a()>';
    await chooseLock(app, name);
    await app.reload();
    await app.expectText(`Cannot reach ${name}`);
    expect(await app.page.$('main img')).toBeNull();
    await app.expectText('Choose it again');
    await chooseDevice(app.page, name, () => app.press('Choose a lock'));
    await app.expectText(`Connected to ${name}`);
  });

  test('the board and the light reconnect after a link loss, and after a reload once they are chosen again', async () => {
    const { board, light, boardDevice, lightDevice } = await chooseBoardAndLight(app);
    for (const device of [boardDevice, lightDevice]) device.setInRange(false);
    await app.expectText(/Cannot reach Lamp.*100%\s+Last read/s);
    light.battery = 55;
    for (const device of [boardDevice, lightDevice]) device.setInRange(true);
    await app.expectText(/Connected to Lamp.*Blue\s+255.*55%/s);
    await app.press('Board', 'link');
    await expectNotifications(app, board, 33);

    await app.reload();
    await waitUntil(() => !boardDevice.isConnected && !lightDevice.isConnected);
    await app.expectText(/Cannot reach Board.*Choose it again/s);
    await chooseDevice(app.page, 'Board', () => app.press('Choose again'));
    await expectNotifications(app, board, 34);
    await app.press('Disconnect');
    await app.press('Light', 'link');
    await chooseDevice(app.page, 'Lamp', () => app.press('Choose again'));
    await app.expectText(/Connected to Lamp.*Blue\s+255.*55%/s);
    await waitUntil(() => !boardDevice.isConnected);
  });

  test('a different lock with the same name gets the saved password only after the user confirms', async () => {
    await chooseLock(app);
    await app.toggleSwitch('Remember it');
    await app.enterSecret('OpenSesame');
    await app.harness.bluez.reset();
    const sameNameLock = new LockServer({ password: 'OpenSesame' });
    await app.harness.bluez.addDevice(sameNameLock, { name: 'Door', services: LockProxy.services.slice(0, 1) });
    await app.reload();
    await chooseDevice(app.page, 'Door', () => app.press('Choose again'));
    await app.expectText(/Connected to Door.*holds a password for Door/s);
    await app.press('Open');
    await app.expectText('Enter the password or key first');
    await app.press('Use for this lock');
    await app.expectText('The password is saved');
    await app.press('Open');
    await app.expectText('Lock opened');
    expect([sameNameLock.isOpen, (await app.readSettings()).real.secrets.length]).toEqual([true, 1]);
  });

  test('a browser without Web Bluetooth shows the supported browsers', async () => {
    await app.page.evaluate('delete Navigator.prototype.bluetooth');
    await app.toggleSwitch('Simulate devices');
    await app.expectText('Use Chrome or Edge');
    await (await app.findControl('Try simulated devices')).press('Enter');
    await app.page.waitForSelector('h2:focus');
    await app.chooseSimulatedLock();
  });
});

describeInChromium('the app in a browser that persists permissions', () => {
  const app = setUpApp({ persistsPermissions: true });

  test('a reload restores the lock and its saved password without the chooser', async () => {
    const { lock } = await chooseLock(app);
    await app.toggleSwitch('Remember it');
    await app.enterSecret('OpenSesame');
    await app.reload();
    await app.expectText('21.0 °C');
    expect(lock.isOpen).toBe(false);
    await app.press('Open');
    await app.expectText('Lock opened');
    expect(lock.isOpen).toBe(true);
  });

  test('a reload restores the board, Notify and the light without the chooser', async () => {
    const { board, light } = await chooseBoardAndLight(app);
    await app.reload();
    await app.expectText(/Connected to Lamp.*Blue\s+255.*100%/s);
    await app.moveSlider('Red', 'End');
    await waitUntil(() => light.color.red === 255);
    await app.press('Board', 'link');
    await expectNotifications(app, board, 35);
  });
});
