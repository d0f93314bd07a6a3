// Tests event orders and long delays that cannot be triggered on demand in the real bluetoothd.
import { BleError, uuid } from 'blueproxy';
import { BluezTransport } from 'blueproxy/bluez';
import { ADAPTER, DEVICE, SERVICE, ScriptedBluez, VALUE } from './scripted-bus.ts';

jest.mock('../src/bus.ts', () => ({
  ...jest.requireActual('../src/bus.ts'),
  get Bus() {
    return jest.requireActual('./scripted-bus.ts').Bus;
  },
}));

const neverAborted = new AbortController().signal;
const advanceTime = (durationMs) => jest.advanceTimersByTimeAsync(durationMs);
let bluez, transport, states, losses, prompts;

beforeEach(() => {
  jest.useFakeTimers();
  bluez = new ScriptedBluez();
  transport = new BluezTransport();
  states = [];
  losses = [];
  prompts = undefined;
});

afterEach(async () => {
  await settleWithin(transport.close(), 8000);
  const leakedResources = [jest.getTimerCount(), bluez.buses.filter((bus) => bus.isOpen)];
  jest.useRealTimers();
  expect(leakedResources).toEqual([0, []]);
});

/** Advances the fake clock by `timeoutMs`, and returns the result of `promise`. Rejects if it is still pending. */
async function settleWithin(promise, timeoutMs = 100) {
  const timeout = advanceTime(timeoutMs).then(() => Promise.reject(new Error(`Still pending after ${timeoutMs} ms`)));
  await Promise.allSettled([timeout, Promise.race([promise, timeout])]);
  return Promise.race([promise, timeout]);
}

const openTransport = () => settleWithin(transport.open((state) => states.push(state)));

async function connect() {
  await openTransport();
  const events = { lost: ({ code }) => losses.push(code), servicesChanged() {}, pairingAgent: () => prompts };
  return settleWithin(transport.connect('020000000001', events, neverAborted));
}

const getCharacteristic = async (link) => (await (await link.services())[0].characteristics())[0];

describe('the daemon', () => {
  test('is found if it starts just after the bus replied that its name has no owner', async () => {
    bluez.handlers.GetNameOwner = ({ fail }) => {
      fail('NameHasNoOwner');
      bluez.emitNameOwnerChanged();
    };
    await openTransport();
    expect(states).toEqual(['poweredOn']);
  });

  test('still delivers signals after a recheck that changes nothing', async () => {
    const link = await connect();
    await settleWithin(transport.recheck());
    const received = [];
    await settleWithin((await getCharacteristic(link)).subscribe(([byte]) => received.push(byte)));
    bluez.updateObject(VALUE, { Value: [1] });
    expect(received).toEqual([1]);
  });
});

describe('a link', () => {
  test.each([1, 2, 3])('fails to open if it is lost immediately after GetAll reply %d', async (lastReplyNumber) => {
    const { GetAll } = bluez.handlers;
    let replyCount = 0;
    bluez.handlers.GetAll = (call) => {
      GetAll(call);
      replyCount++;
      if (replyCount === lastReplyNumber) bluez.updateObject(DEVICE, { Connected: false });
    };
    await expect(connect()).rejects.toMatchObject({ code: 'connect-failed', transient: true });
  });

  test('fails to open with a transient error if it is lost while Service Changed is being enabled', async () => {
    bluez.objects[`${SERVICE}/char0014`] = ['GattCharacteristic1', { UUID: '2a05', Flags: ['indicate'] }];
    bluez.handlers.StartNotify = ({ fail }) => {
      bluez.updateObject(DEVICE, { Connected: false });
      fail('Failed', 'Not connected');
    };
    await expect(connect()).rejects.toMatchObject({ code: 'connect-failed', transient: true });
  });

  test('cancels an aborted attempt although another program has a session from an earlier link', async () => {
    Object.assign(bluez.objects[DEVICE][1], { Paired: true, Connected: false, ServicesResolved: false });
    bluez.objects[VALUE][1].Notifying = true;
    bluez.handlers.Connect = () => {};
    await openTransport();
    const attempt = new AbortController();
    setTimeout(() => attempt.abort(), 50);
    await expect(settleWithin(transport.connect('020000000001', {}, attempt.signal))).rejects.toThrow('aborted');
    expect(bluez.calls).toContain('Disconnect');
  });

  test('is reported as lost when a request fails with "Not connected"', async () => {
    const value = await getCharacteristic(await connect());
    bluez.handlers.ReadValue = ({ fail }) => fail('Failed', 'Not connected');
    await expect(settleWithin(value.read())).rejects.toMatchObject({ code: 'disconnected' });
    expect(losses).toEqual(['disconnected']);
  });

  test('rejects a request to an attribute that is removed, unless the reply arrived first', async () => {
    const value = await getCharacteristic(await connect());
    bluez.handlers.WriteValue = ({ reply }) => {
      reply();
      bluez.removeObject(VALUE);
    };
    await settleWithin(value.write(Uint8Array.of(1)));
    bluez.addObject(VALUE);
    bluez.handlers.WriteValue = () => bluez.removeObject(VALUE);
    await expect(settleWithin(value.write(Uint8Array.of(1)))).rejects.toMatchObject({
      code: 'characteristic-not-found',
    });
  });

  test('delivers longer notifications once the device has raised the MTU, even during a read', async () => {
    const link = await connect();
    const value = await getCharacteristic(link);
    const lengths = [];
    await settleWithin(value.subscribe(({ length }) => lengths.push(length)));
    bluez.updateObject(VALUE, { Value: new Uint8Array(30) });
    bluez.updateObject(VALUE, { MTU: 100 });
    bluez.handlers.ReadValue = ({ reply }) => {
      for (const length of [40, 1]) bluez.updateObject(VALUE, { Value: new Uint8Array(length) });
      reply(new Uint8Array(1));
    };
    await settleWithin(value.read());
    expect([link.mtu, lengths]).toEqual([100, [30, 40]]);
  });

  test('waits a limited time for bluetoothd to rediscover a removed service', async () => {
    const link = await connect();
    bluez.removeObject(SERVICE);
    setTimeout(() => bluez.addObject(SERVICE), 3000);
    expect(await settleWithin(link.services(uuid('ffb0')), 4000)).toHaveLength(1);
    bluez.removeObject(SERVICE);
    expect(await settleWithin(link.services(uuid('ffb0')), 6000)).toEqual([]);
  });
});

describe('pairing', () => {
  beforeEach(() => (prompts = { passkey: jest.fn(async () => '123456') }));

  test('releases the default agent role when the prompts are removed, even if the link is idle', async () => {
    await connect();
    await advanceTime(5000);
    expect(bluez.calls.filter((call) => call.endsWith('Agent'))).toEqual(['RegisterAgent', 'RequestDefaultAgent']);
    bluez.calls = [];
    prompts = undefined;
    await advanceTime(5000);
    expect([bluez.calls, jest.getTimerCount()]).toEqual([['UnregisterAgent', 'RegisterAgent'], 0]);
  });

  test.each(['refused', 'invalid-argument'])("does not copy the message of a prompt's %s error", async (code) => {
    const link = await connect();
    const cause = new BleError(code, 'The passkey 123456 has expired');
    prompts.passkey.mockRejectedValue(cause);
    bluez.handlers.Pair = ({ fail, bus }) =>
      bluez.callAgent('RequestPasskey', bus).catch(() => fail('AuthenticationFailed'));
    const implicitError = await bluez.callAgent('RequestPasskey').catch((error) => error);
    const explicitError = await settleWithin(link.pair(prompts, neverAborted)).catch((error) => error);
    for (const error of [implicitError, explicitError]) {
      expect([error.message.includes('123456'), error.cause]).toEqual([false, cause]);
    }
  });

  test('is rejected on a link that bluetoothd is about to close', async () => {
    const link = await connect();
    bluez.handlers.Disconnect = ({ reply }) => setTimeout(reply, 2000);
    void link.disconnect();
    await advanceTime(100);
    await expect(bluez.callAgent('RequestPasskey')).rejects.toThrow('The link has ended');
    expect(prompts.passkey).not.toHaveBeenCalled();
  });

  test('does not treat a passkey bond as Just Works when its Paired signal arrives late', async () => {
    const link = await connect();
    bluez.handlers.Pair = ({ reply, bus }) => bluez.callAgent('RequestPasskey', bus).then(reply);
    await settleWithin(link.pair(prompts, neverAborted));
    bluez.updateObject(DEVICE, { Paired: true });
    bluez.handlers.ReadValue = ({ reply }) => setTimeout(reply, 9000, [7]);
    expect([...(await settleWithin((await getCharacteristic(link)).read(), 10_000))]).toEqual([7]);
  });
});

describe('a write with response', () => {
  async function startPendingWrite() {
    const value = await getCharacteristic(await connect());
    const controller = new AbortController();
    const failure = value.write(Uint8Array.of(1), { signal: controller.signal }).catch((error) => error);
    return { controller, failure, value };
  }

  test('keeps the link if it is cancelled in transit, or is slow and not cancelled', async () => {
    bluez.handlers.WriteValue = ({ reply }) => setTimeout(reply, 100);
    const { controller, value } = await startPendingWrite();
    controller.abort();
    await advanceTime(1000);
    bluez.handlers.WriteValue = ({ reply }) => setTimeout(reply, 9000);
    await settleWithin(value.write(Uint8Array.of(2), { signal: neverAborted }), 10_000);
    expect([losses, bluez.calls.includes('Set')]).toEqual([[], false]);
  });

  test('sends the unblocking call without waiting for the reply to the blocking one', async () => {
    bluez.handlers.WriteValue = bluez.handlers.Set = () => {};
    const { controller, failure } = await startPendingWrite();
    controller.abort();
    expect(await settleWithin(failure, 1000)).toMatchObject({ code: 'disconnected' });
    expect(bluez.calls.slice(bluez.calls.indexOf('WriteValue') + 1, -1)).toEqual([
      'Set',
      'Set',
      'RemoveDevice',
      'Disconnect',
    ]);
  });

  test('does not unblock a device that the user has blocked', async () => {
    bluez.handlers.WriteValue = () => {};
    const { failure } = await startPendingWrite();
    await advanceTime(100);
    bluez.updateObject(DEVICE, { Blocked: true, Connected: false });
    await settleWithin(failure);
    expect(bluez.calls).not.toContain('Set');
  });
});

describe("bluetoothd's cached attribute table", () => {
  test.each(['Paired', 'Trusted', 'Blocked', 'Connected'])('is not removed while the device is %s', async (name) => {
    Object.assign(bluez.objects[DEVICE][1], { Connected: false, [name]: true });
    bluez.handlers.Connect = ({ reply }) => reply(bluez.updateObject(DEVICE, { Connected: true }));
    await connect();
    expect(bluez.calls).not.toContain('RemoveDevice');
  });
});

describe('a scan', () => {
  test('starts and continues if bluetoothd omits its reply and then rejects every call of that client', async () => {
    await openTransport();
    const isStalledClient = (bus) => bus === bluez.buses[1];
    bluez.handlers.StartDiscovery = ({ reply, bus }) =>
      isStalledClient(bus) ? bluez.updateObject(ADAPTER, { Discovering: true }) : reply();
    bluez.handlers.StopDiscovery = ({ reply, fail, bus }) => (isStalledClient(bus) ? fail('InProgress') : reply());
    const failed = jest.fn();
    await settleWithin(transport.scan(() => {}, neverAborted, { failed }));
    await advanceTime(10_000);
    expect([bluez.buses.map((bus) => bus.isOpen), failed.mock.calls]).toEqual([[true, false, true], []]);
  });

  test('starts although bluetoothd never confirms that the previous scan stopped', async () => {
    await openTransport();
    const first = new AbortController();
    await settleWithin(transport.scan(() => {}, first.signal));
    bluez.handlers.StopDiscovery = () => {};
    first.abort();
    await expect(
      settleWithin(
        transport.scan(() => {}, neverAborted),
        6000,
      ),
    ).resolves.toBeUndefined();
  });

  test('fails at the start or at a restart if bluetoothd keeps replying InProgress', async () => {
    await openTransport();
    const replyInProgress = ({ fail }) => fail('InProgress');
    bluez.handlers.StartDiscovery = replyInProgress;
    await expect(
      settleWithin(
        transport.scan(() => {}, neverAborted),
        3000,
      ),
    ).rejects.toMatchObject({ code: 'scan-failed' });
    const failed = jest.fn();
    delete bluez.handlers.StartDiscovery;
    await settleWithin(transport.scan(() => {}, neverAborted, { failed }));
    bluez.handlers.StartDiscovery = replyInProgress;
    await advanceTime(10_000);
    expect(failed.mock.calls).toMatchObject([[{ code: 'scan-failed' }]]);
  });
});
