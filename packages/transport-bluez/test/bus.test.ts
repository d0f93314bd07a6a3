// Tests the options, and a bus that is missing or fails before authentication.
import { once } from 'node:events';
import { createServer } from 'node:net';
import { BluezTransport } from 'blueproxy/bluez';
import { cleanUps, createCentral, matchError, socketPath } from './bus-fixtures.ts';

async function startServer(onConnection) {
  const server = createServer((socket) => onConnection(socket.on('error', () => {}))).listen(socketPath);
  cleanUps.push(() => void server.close());
  await once(server, 'listening');
}

test.each([{ adapter: '' }, { adapter: 1 }, { busAddress: ' ' }, { busAddress: '/run/dbus/socket' }])(
  'rejects the options %j',
  (options) => expect(() => new BluezTransport(options)).toThrow(expect.objectContaining({ code: 'invalid-argument' })),
);

test('warns about an unknown option', () => {
  const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
  createCentral(new BluezTransport({ adaptor: 'hci1' }));
  expect(warn.mock.calls).toEqual([[expect.stringContaining('"adapter"')]]);
  warn.mockRestore();
});

test('reads the bus address from the environment, and names it if there is no bus', async () => {
  const replaced = jest.replaceProperty(process, 'env', { DBUS_SYSTEM_BUS_ADDRESS: `unix:path=${socketPath}` });
  const central = createCentral(new BluezTransport());
  replaced.restore();
  await expect(central.find({})).rejects.toMatchObject(
    matchError('adapter-unavailable', `no D-Bus at unix:path=${socketPath}`),
  );
});

test('fails with permission-denied if the bus rejects authentication', async () => {
  await startServer((socket) => socket.on('data', () => socket.write('REJECTED EXTERNAL\r\n')));
  await expect(createCentral().find({})).rejects.toMatchObject(
    matchError('permission-denied', 'denied access to this user'),
  );
});

test('closes a socket that never responds', async () => {
  const accepted = Promise.withResolvers();
  await startServer(accepted.resolve);
  const central = createCentral();
  const errorCode = central.find({}).catch((error) => error.code);
  const socketClosed = once((await accepted.promise).resume(), 'close');
  await central.close();
  await socketClosed;
  expect(await errorCode).toBe('closed');
});
