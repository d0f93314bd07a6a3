import { GattServer, defineCharacteristic, uuid } from 'blueproxy';
import { sleep, waitUntil } from './fixtures.ts';
import { addSensor, openTransport, value, getValueCharacteristic } from './sensor.ts';

const READ_REQUEST = 0x0a;
const WRITE_REQUEST = 0x12;
const extra = defineCharacteristic({ service: 'ffa0', uuid: 'ffa1', properties: ['read'] });
const createExtraServer = () => new GattServer({ extra }, { extra: { value: Uint8Array.of(9) } });

export function defineAttributeTests(test) {
  test('reports the ATT code of each error response, whether bluetoothd gives it as a code or as text', async (fixture) => {
    const { device } = await addSensor(fixture);
    const { connect, losses } = await openTransport(fixture, device);
    const remote = await getValueCharacteristic(await connect());
    for (const attCode of [1, 2, 3, 4, 6, 7, 8, 9, 0x0a, 0x0b, 0x0d, 0x0e, 0x11, 0x13, 0x80, 0x9f, 0xfd, 0xff]) {
      device.onAtt = (pdu) => (pdu[0] === READ_REQUEST ? { attError: attCode } : undefined);
      const code = attCode === 2 || attCode === 3 ? 'not-permitted' : 'refused';
      await expect(remote.read()).rejects.toMatchObject({ code, attCode });
    }
    device.onAtt = (pdu) => (pdu[0] === READ_REQUEST ? { attError: 0x0c } : undefined);
    await expect(remote.read()).rejects.toMatchObject({ code: 'pairing-required' });
    expect(losses).toEqual([]);
  });

  test('distinguishes a read result of any length from notifications, even with equal values', async (fixture) => {
    let answer;
    const read = async () => {
      await sensor.send(1);
      setTimeout(() => sensor.send(1), 500);
      return answer;
    };
    const sensor = await addSensor(fixture, { read }, { mtu: 50 });
    const remote = await getValueCharacteristic(await (await openTransport(fixture, sensor.device)).connect());
    const received = [];
    await remote.subscribe((bytes) => received.push([...bytes]));
    for (const length of [1, 0, 48, 49, 50, 200]) {
      answer = new Uint8Array(length).fill(1);
      expect(await remote.read()).toEqual(answer);
      await waitUntil(() => received.length >= 2);
      expect([length, ...received.splice(0)]).toEqual([length, [1], [1]]);
    }
  });

  test('does not let bluetoothd renew a subscription on the next link', async (fixture) => {
    const sensor = await addSensor(fixture);
    const { connect, losses } = await openTransport(fixture, sensor.device);
    await (await getValueCharacteristic(await connect())).subscribe(() => {});
    sensor.device.dropLink();
    await waitUntil(() => losses.length > 0);
    await (await getValueCharacteristic(await connect())).read();
    expect(sensor.subscribed).toBe(false);
  });

  test('uses notifications if indications are also supported, and cannot write the 2902 descriptor', async (fixture) => {
    const { device } = await addSensor(fixture);
    const remote = await getValueCharacteristic(await (await openTransport(fixture, device)).connect());
    await remote.subscribe(() => {}, { indicate: true });
    const configuration = (await remote.descriptors()).find((descriptor) => descriptor.uuid === uuid('2902'));
    expect([...(await configuration.read())]).toEqual([1, 0]);
    await expect(configuration.write(Uint8Array.of(2, 0))).rejects.toMatchObject({ code: 'not-permitted' });
  });

  test('applies flow control to writes without response, and rejects one that exceeds the MTU', async (fixture) => {
    const arrived = [];
    const { device } = await addSensor(fixture, { write: ([byte]) => arrived.push(byte) }, { mtu: 50 });
    const peripheral = fixture.createCentral().peripheral(device.id);
    const write = (bytes) => peripheral.characteristic(value).write(bytes, { withResponse: false });
    await expect(write(new Uint8Array(48))).rejects.toMatchObject({ code: 'too-long' });
    expect(await peripheral.maxWriteLength({ withResponse: false })).toBe(47);
    let sendResponse;
    device.onAtt = (pdu) => {
      if (pdu[0] !== READ_REQUEST) return undefined;
      sendResponse = () => device.inject(Uint8Array.of(0x0b, 0, 0));
      return 'ignore';
    };
    let sentCount = 0;
    const writing = (async () => {
      for (; sentCount < 70; sentCount++) await write(new Uint8Array(47).fill(sentCount));
    })();
    await waitUntil(() => sendResponse);
    expect([sentCount, arrived.length]).toEqual([63, 64]);
    device.onAtt = undefined;
    sendResponse();
    await writing;
    await peripheral.disconnect();
    expect(arrived).toEqual(Array.from({ length: 70 }, (_, index) => index));
  });

  test('tracks changes of the attribute table during a link and between links', async (fixture) => {
    const sensor = await addSensor(fixture);
    const peripheral = fixture.createCentral().peripheral(sensor.device.id);
    const received = [];
    let changes = 0;
    peripheral.on('servicesChanged', () => changes++);
    await peripheral.characteristic(value).subscribe(([byte]) => received.push(byte));
    // An indication that changes none of bluetoothd's objects closes the link, and the subscription is restored.
    const previousLink = sensor.device.adapter.lastLink;
    await waitUntil(() => sensor.device.signalServicesChanged());
    await waitUntil(() => sensor.device.adapter.lastLink !== previousLink && peripheral.state === 'connected');
    await sensor.send(0);
    await waitUntil(() => received.length > 0);
    expect([changes, received.splice(0)]).toEqual([1, [0]]);

    await sensor.device.manager.serve([createExtraServer(), sensor.server]);
    await waitUntil(() => changes > 1);
    expect([...(await peripheral.characteristic(extra).read())]).toEqual([9]);
    await waitUntil(async () => {
      await sensor.send(1);
      return received.length > 0;
    });

    await peripheral.disconnect();
    await sensor.device.manager.serve([sensor.server]);
    await expect(peripheral.characteristic(extra).read()).rejects.toMatchObject({ code: 'service-not-found' });
    await peripheral.disconnect();
    await sensor.device.manager.serve([sensor.server, createExtraServer()]);
    expect([...(await peripheral.characteristic(extra).read())]).toEqual([9]);
  });

  test('keeps the link of a device that indicates Service Changed whenever that is enabled', async (fixture) => {
    const { device } = await addSensor(fixture, {}, { stack: 'plain' });
    device.overrideResponse = (request) => {
      if (request[0] !== WRITE_REQUEST || request.readUInt16LE(1) !== device.getValueHandle('2a05') + 1) return;
      // bluetoothd enables it again after each indication, so only the first two writes of a link are answered by one.
      if (device.getCccdWrites('2a05').length > 2) return;
      setImmediate(() => device.sendValue('2a05', [0x01, 0x00, 0xff, 0xff], 'indicate'));
    };
    const peripheral = fixture.createCentral().peripheral(device.id);
    await peripheral.characteristic(value).subscribe(() => {});
    await sleep(6000);
    expect([peripheral.state, device.linkCount]).toEqual(['connected', 1]);
  });

  test('rejects the services that bluetoothd reserves, but reads the battery service that it also uses', async (fixture) => {
    const defineReadable = (service, id) => defineCharacteristic({ service, uuid: id, properties: ['read'] });
    const profile = { level: defineReadable('180f', '2a19'), refresh: defineReadable('1813', '2a31') };
    const device = await fixture.addDevice(new GattServer(profile, { level: { value: Uint8Array.of(87) } }));
    const peripheral = fixture.createCentral().peripheral(device.id);
    const read = (definition) => peripheral.characteristic(definition).read();
    expect([...(await read(profile.level))]).toEqual([87]);
    const reservedError = { code: 'unsupported', message: expect.stringContaining('NobleTransport') };
    await expect(read(defineReadable('1800', '2a00'))).rejects.toMatchObject(reservedError);
    await expect(read(profile.refresh)).rejects.toMatchObject(reservedError);
    await expect(read(defineReadable('1812', '2a4d'))).rejects.toMatchObject({ code: 'service-not-found' });
  });
}

/** These tests restart bluetoothd, so they run serially. */
export function defineCacheTests(test) {
  test('does not use the attribute table that bluetoothd stored before its restart', async (fixture) => {
    const defineWritable = (id) => defineCharacteristic({ service: 'fff0', uuid: id, properties: ['write'] });
    const [setpoint, reset] = [defineWritable('fff1'), defineWritable('fff2')];
    const writtenNames = [];
    const handlers = {
      setpoint: { write: () => writtenNames.push('setpoint') },
      reset: { write: () => writtenNames.push('reset') },
    };
    const device = await fixture.addDevice(
      new GattServer({ setpoint, reset }, handlers),
      { name: 'Heater' },
      { stack: 'plain' },
    );
    async function writeSetpoint() {
      const central = fixture.createCentral();
      await central.peripheral(device.id).characteristic(setpoint).write(Uint8Array.of(21));
      await central.close();
    }
    await writeSetpoint();
    await fixture.linux.stopDaemon();
    await device.manager.serve([new GattServer({ reset, setpoint }, handlers)]);
    await fixture.linux.startDaemon();
    await writeSetpoint();
    expect(writtenNames).toEqual(['setpoint', 'setpoint']);
  });
}
