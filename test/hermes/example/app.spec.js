// Runs in the example's project, under React Native's Jest preset.
import { LockServer, SensorBoardServer } from 'blueproxy/devices';
import { Button, DeviceEventEmitter, NativeModules, Switch, Text, TextInput } from 'react-native';
import { act, create } from 'react-test-renderer';
import { Phone } from '../fakes/phone';
import { PlxNative, createPlxModule } from '../fakes/plx';
import { createSystemModules } from '../fakes/react-native';

const phone = new Phone('android');
const native = new PlxNative(phone, (event, body) => DeviceEventEmitter.emit(event, body));
NativeModules.BlePlx = createPlxModule(() => native);
globalThis.nativeModuleProxy = createSystemModules('android', () => phone);
const { App } = require('../../src/app');

let screen;
beforeEach(async () => {
  jest.useFakeTimers();
  await act(async () => {
    screen = create(<App />);
  });
});
afterEach(async () => {
  await act(async () => screen.unmount());
  await advanceTime(3000);
  expect(jest.getTimerCount()).toBe(0);
});

async function advanceTime(durationMs) {
  for (let elapsedMs = 0; elapsedMs < durationMs; elapsedMs += 100) await act(() => jest.advanceTimersByTimeAsync(100));
}

const getScreenText = () =>
  screen.root
    .findAllByType(Text)
    .map((text) => [text.props.children].flat().join(''))
    .join('\n');

async function pressButton(title) {
  const { props } = screen.root.findAllByType(Button).find((button) => button.props.title === title);
  expect(props.disabled).toBeFalsy();
  await act(async () => void props.onPress());
  await advanceTime(1000);
}

const enterText = (text) => act(async () => screen.root.findByType(TextInput).props.onChangeText(text));

test('with simulated devices: scans, updates the temperature, and opens the lock', async () => {
  await pressButton('Scan');
  expect(getScreenText()).toMatch(/Front door[^]*Greenhouse[^]*21 °C/);
  await advanceTime(1500);
  expect(getScreenText()).toContain('22 °C');

  await enterText('wrong');
  await pressButton('Open');
  expect(getScreenText()).toContain('rejected the password');
  await enterText('OpenSesame');
  await pressButton('Open');
  expect(getScreenText()).toContain('The lock is open');
  await advanceTime(3000);
  expect(getScreenText()).toContain('The lock has closed');
  expect(phone.prompts).toEqual([]);
});

test("with the phone's adapter: requests permission, scans, updates the temperature, and opens the lock", async () => {
  const lock = new LockServer({ password: 'sésame' });
  const board = new SensorBoardServer();
  const devices = [phone.mockTransport.add(lock, { name: 'Gate' }), phone.mockTransport.add(board, { name: 'Shed' })];
  Object.assign(phone, { grantedPermissions: new Set(), isPermissionAllowed: false, neverForLocation: true });
  await act(async () => screen.root.findByType(Switch).props.onValueChange(false));

  await pressButton('Scan');
  expect(getScreenText()).toMatch(/BLUETOOTH_SCAN.*Nearby devices/);
  phone.isPermissionAllowed = true;
  await pressButton('Request again');
  board.temperature = -4;
  await advanceTime(1000);
  expect(getScreenText()).toMatch(/Gate[^]*Shed[^]*-4 °C/);

  await enterText('ab'.repeat(31));
  await pressButton('Open');
  expect([getScreenText().includes('64 hex digits'), devices[0].connected]).toEqual([true, false]);
  await enterText('sésame');
  await pressButton('Open');
  // The library waits 1 s after refreshing Android's cache.
  await advanceTime(1000);
  expect([lock.isOpen, getScreenText().includes('The lock is open')]).toEqual([true, true]);
  await advanceTime(10_000);

  await act(async () => screen.root.findByType(Switch).props.onValueChange(true));
  await advanceTime(3000);
  expect([phone.crashes, devices.map((device) => device.connected)]).toEqual([[], [false, false]]);
});
