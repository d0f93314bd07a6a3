import { container } from './container.ts';
import { LockServer } from 'blueproxy/devices';
import { TRANSPORT } from 'blueproxy/di';
import { MockTransport } from 'blueproxy/mocks';
import { DOOR, DoorService } from './door-service.ts';

let child;

/** Creates a child of the application's container, in which a mock replaces the transport. */
function createFixture(password = 'open sesame') {
  const lock = new LockServer({ password: 'open sesame', openFor: 5000 });
  const transport = new MockTransport();
  const device = transport.add(lock);
  child = container.createChildContainer();
  child.register(TRANSPORT, { useValue: transport });
  child.register(DOOR, { useValue: { id: device.id, password } });
  return { lock, device, door: child.resolve(DoorService) };
}

beforeEach(() => jest.useFakeTimers());
afterEach(async () => {
  await child.dispose();
  jest.useRealTimers();
});

test('opens the door, which closes again by itself', async () => {
  const { door, lock } = createFixture();
  expect([await door.openDoor(), lock.isOpen]).toEqual(['Come in', true]);
  await jest.advanceTimersByTimeAsync(5000);
  expect(lock.isOpen).toBe(false);
});

test('reports a wrong password', async () => {
  const { door, lock } = createFixture('open barley');
  expect([await door.openDoor(), lock.isOpen]).toEqual(['The lock said no', false]);
});

test('times out on a lock that is out of range, which stays closed when it is back in range', async () => {
  const { door, device, lock } = createFixture();
  device.inRange = false;
  const message = door.openDoor();
  await jest.advanceTimersByTimeAsync(15_000);
  expect(await message).toBe('The lock is out of reach');
  device.inRange = true;
  await jest.advanceTimersByTimeAsync(1000);
  expect(lock.isOpen).toBe(false);
});
