import { LockProxy, LockServer } from '../../src/lock/index.ts';
import { createLockChannel } from '../../src/lock/lock-channel.ts';
import { flushPromises, useMockTransport, runTimersUntilSettled } from './harness/fixtures.ts';
import { KEY, NONCE, PASSWORD, sendRequest, parseChallenge, frameMessage, computeMac } from './harness/wire.ts';

const serve = useMockTransport();

describe.each(['bean', 'uart'] as const)('LockServer over %s', (link) => {
  test.each([{ password: PASSWORD }, { password: 'é'.repeat(64) }, { key: KEY }])(
    'opens for `openFor` milliseconds, and calls onChange for both transitions (%#)',
    async (secret) => {
      const onChange = jest.fn();
      const server = new LockServer({ ...secret, link, openFor: 700, onChange });
      const { closed } = await new LockProxy(serve(server).device, secret).open();
      await jest.advanceTimersByTimeAsync(699);
      expect(server.isOpen).toBe(true);
      await jest.advanceTimersByTimeAsync(1);
      await closed;
      expect(server.isOpen).toBe(false);
      expect(onChange.mock.calls).toEqual([[true], [false]]);
    },
  );

  test('retains the lockout across connections, but discards the challenge', async () => {
    const { device } = serve(new LockServer({ key: KEY, link }));
    const answer = computeMac('open', parseChallenge(await sendRequest(device, `?${NONCE}`)));
    await device.disconnect();
    expect(await sendRequest(device, `!${answer}`)).toBe('Expired');
    for (const guess of ['a', 'b', 'c']) {
      expect(await sendRequest(device, guess)).toBe('No');
      await device.disconnect();
    }
    const lock = new LockProxy(device, { key: KEY });
    await expect(lock.open()).rejects.toMatchObject({ code: 'locked-out', retryAfter: 5000 });
    await jest.advanceTimersByTimeAsync(5000);
    await expect(lock.open()).resolves.toBeDefined();
  });

  test('is found by a scan for LockProxy.services', async () => {
    const { central, mock } = serve(new LockServer({ key: KEY, link }));
    expect((await runTimersUntilSettled(central.find({ services: LockProxy.services }))).id).toBe(mock.id);
  });
});

describe('LockServer', () => {
  test('as a Bean, drops its replies for 10 s unless the gate is ended', async () => {
    const channel = createLockChannel(serve(new LockServer({ password: PASSWORD })).device, 'bean');
    const replies = await channel.messages();
    await channel.send({ id: 0, payload: frameMessage('wrong') });
    await jest.advanceTimersByTimeAsync(10_000);
    await channel.send({ id: 0, payload: frameMessage(PASSWORD) });
    expect((await replies.next()).value).toMatchObject({ text: 'OK' });
  });

  test('as a Bean, reports its temperature and battery to a client without a secret', async () => {
    const server = Object.assign(new LockServer({ key: KEY }), { temperature: -5, battery: 50 });
    const lock = new LockProxy(serve(server).device);
    expect(await lock.readTemperature()).toBe(-5);
    expect(await lock.readBattery()).toEqual({ percent: 50, volts: 2.875 });
    const levels = [];
    await lock.battery.subscribe((percent) => levels.push(percent));
    server.battery = 29;
    await flushPromises();
    expect(levels).toEqual([29]);
    expect(await lock.readStatus()).toEqual({ link: 'bean', temperature: -5, battery: { percent: 29, volts: 2.5075 } });
    expect([0, 100, 255].map(LockProxy.beanVolts)).toEqual([2, 3.75, 3.75]);
  });

  test('on Nordic UART, has neither temperature nor battery', async () => {
    const lock = new LockProxy(serve(new LockServer({ key: KEY, link: 'uart' })).device);
    await expect(lock.readTemperature()).rejects.toMatchObject({ code: 'unsupported' });
    await expect(lock.readBattery()).rejects.toMatchObject({ code: 'unsupported' });
    expect(await lock.readStatus()).toEqual({ link: 'uart' });
  });

  test('serializes concurrent attempts, so that they cannot bypass the lockout', async () => {
    const server = new LockServer({ key: KEY, link: 'uart' });
    const devices = Array.from({ length: 6 }, () => serve(server).device);
    await Promise.all(devices.map((device) => sendRequest(device, `?${NONCE}`)));
    const replies = await Promise.all(devices.map((device) => sendRequest(device, `!${NONCE}`)));
    expect(replies.toSorted()).toEqual(['No', 'No', 'No', 'Wait 5', 'Wait 5', 'Wait 5']);
  });

  test.each<any>([
    undefined,
    { password: '' },
    { password: 'x'.repeat(129) },
    { key: new Uint8Array(16) },
    { key: KEY, link: 'usb' },
    { key: KEY, openFor: -1 },
    { key: KEY, openFor: Infinity },
  ])('rejects invalid options (%#)', (options) => {
    expect(() => new LockServer(options)).toThrow(expect.objectContaining({ code: 'invalid-argument' }));
  });

  test.each([{ temperature: 128 }, { temperature: NaN }, { battery: 101 }])('rejects %j', (values) => {
    expect(() => Object.assign(new LockServer({ key: KEY }), values)).toThrow('must be from');
  });
});
