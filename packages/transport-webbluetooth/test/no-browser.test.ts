import { CentralManagerProxy, uuid } from 'blueproxy';
import { LockProxy } from 'blueproxy/devices';
import { WebBluetoothTransport } from 'blueproxy/webbluetooth';

test('can be constructed and closed on a server, where a call fails with the browser requirements', async () => {
  const central = new CentralManagerProxy(new WebBluetoothTransport());
  await expect(central.find({})).rejects.toMatchObject({
    code: 'adapter-unavailable',
    message: expect.stringContaining('Chrome or Edge'),
  });
  await central.close();
});

test.each<[string, any]>([
  ['a profile outside a list', { profiles: LockProxy.profile }],
  ['a proxy', { profiles: [LockProxy] }],
  ['a UUID', { profiles: ['180d'] }],
  ['null', null],
])('%s is rejected with an example of valid options', (_, options) => {
  expect(() => new WebBluetoothTransport(options)).toThrow(
    expect.objectContaining({ code: 'invalid-argument', message: expect.stringContaining('[LockProxy.profile]') }),
  );
});

test('disconnects if an older browser completes a connect after it was aborted', async () => {
  let complete;
  const gatt = {
    connected: false,
    connect: () => new Promise((resolve) => (complete = resolve)).then(() => (gatt.connected = true)),
    disconnect: () => (gatt.connected = false),
  };
  const transport = new WebBluetoothTransport({ bluetooth: { getDevices: async () => [{ id: 'a', gatt }] } });
  const controller = new AbortController();
  const connecting = transport.connect('a', { lost() {}, servicesChanged() {} }, controller.signal);
  await new Promise(setImmediate);
  controller.abort();
  await expect(connecting).rejects.toMatchObject({ code: 'aborted' });
  complete();
  await new Promise(setImmediate);
  expect(gatt.connected).toBe(false);
});

test('adds manufacturerId to each filter of the chooser', async () => {
  const requestDevice = jest.fn(async () => ({ id: 'a' }));
  const central = new CentralManagerProxy(new WebBluetoothTransport({ bluetooth: { requestDevice } }));
  await central.find({ services: ['180d', '180f'], manufacturerId: 0 });
  const manufacturerData = [{ companyIdentifier: 0 }];
  expect(requestDevice).toHaveBeenCalledWith({
    filters: ['180d', '180f'].map((service) => ({ services: [uuid(service)], manufacturerData })),
    optionalServices: [],
  });
  await central.close();
});

test('warns of a misspelt option', () => {
  const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
  expect(new WebBluetoothTransport({ profile: [] } as never)).toBeDefined();
  expect(warn.mock.calls).toEqual([[expect.stringContaining('"profiles"')]]);
  warn.mockRestore();
});
