import { createHash } from 'node:crypto';
import { CentralManagerProxy, GattServer, framings } from 'blueproxy';
import { SmpServer, mcubootImage, updateFirmware } from 'blueproxy/dfu';
import { standard } from 'blueproxy/devices';
import { MockTransport } from 'blueproxy/mocks';
import { SMP } from '../src/messages.ts';
import { NEW_IMAGE, OLD_IMAGE, createImage, createFixture, runTimersUntilSettled } from './fixtures.ts';

beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

const UPDATED = ['2.0.0', true];
const UNCHANGED = ['1.0.0', true];
const matchError = (code, messagePart = '') => ({ code, message: expect.stringContaining(messagePart) });
const encodeCborText = (text) => (0x60 + text.length).toString(16) + Buffer.from(text).toString('hex');

test('uploads, tests, restarts and confirms, and leaves no timer running', async () => {
  const { server, update, getState } = createFixture();
  const [phases, progress] = [[] as string[], [] as number[][]];
  await update(NEW_IMAGE, { onPhase: (phase) => phases.push(phase), onProgress: (...args) => progress.push(args) });
  expect(getState()).toEqual(UPDATED);
  expect(server.running.bytes).toEqual(NEW_IMAGE);
  expect(phases).toEqual(['uploading', 'testing', 'restarting', 'confirming']);
  expect(progress).toEqual([1884, NEW_IMAGE.length].map((sent) => [sent, NEW_IMAGE.length]));
  expect(jest.getTimerCount()).toBe(0);
});

test('sends the exact request bytes that the protocol specifies', async () => {
  const { update, packets } = createFixture({ supportsSmpV2: false });
  const image = createImage('2.0.0', 8);
  await update(image);
  const sha = createHash('sha256').update(image).digest('hex');
  const data = Buffer.from(image).toString('hex');
  expect(packets.map((packet) => packet.toString('hex'))).toEqual([
    '0800000100010100a0',
    '0800000100000206a0',
    `0a00008900010301a4${encodeCborText('off')}00${encodeCborText('len')}1850${encodeCborText('sha')}5820${sha}${encodeCborText('data')}5850${data}`,
    `0a00003100010400a2${encodeCborText('hash')}5820${mcubootImage.parse(image).hash}${encodeCborText('confirm')}f4`,
    '0a00000100000505a0',
    '0800000100010600a0',
    `0a00000a00010700a1${encodeCborText('confirm')}f5`,
  ]);
});

test.each([
  { mtu: 23 },
  { mtu: 23, supportsSmpV2: false },
  { mtu: 517, bufferSize: 384 },
  { mtu: 103, bufferSize: 150, bufferCount: 2, writeTime: 20 },
  { supportsReassembly: false, writeTime: 20 },
  { supportsReassembly: false, supportsSmpV2: false, mtu: 80 },
  { eraseTime: 30_000, downFor: 90_000 },
  { central: { idleTimeout: 1, reconnect: false } },
] as const)('updates a device with %j without retransmitting', async (options) => {
  const { update, getState, packets } = createFixture(options);
  const image = createImage('2.0.0', 6000);
  const offsets: number[] = [];
  await update(image, { onProgress: (sent) => offsets.push(sent) });
  expect(getState()).toEqual(UPDATED);
  expect(offsets).toEqual([...new Set(offsets)].toSorted((a, b) => a - b));
  expect(Buffer.concat(packets).toString('latin1').split('coff')).toHaveLength(offsets.length + 1);
});

test.each([
  [4, 3],
  [2, 1],
])(
  'with %i buffers, has %i chunks in flight, across a wraparound of the sequence number',
  async (bufferCount, expected) => {
    const { update, getState, peripheral } = createFixture({ bufferCount, bufferSize: 200, writeTime: 10 });
    let inFlightCount = 0;
    let maxInFlightCount = 0;
    peripheral.on('traffic', ({ kind }) => {
      if (kind === 'write') inFlightCount++;
      if (kind === 'notification') inFlightCount--;
      maxInFlightCount = Math.max(maxInFlightCount, inFlightCount);
    });
    await update(createImage('2.0.0', 50_000));
    expect([maxInFlightCount, ...getState()]).toEqual([expected, ...UPDATED]);
  },
);

describe('with a fault injected at each packet of an update in turn', () => {
  /** Runs one update for each packet index, and returns the phases in which a fault was injected. */
  async function injectAtEachPacket(injectFault, assertOutcome) {
    const options = { bufferSize: 600, writeTime: 5 };
    const phases = new Set();
    for (let packetIndex = 1; ; packetIndex++) {
      const fixture = createFixture(options);
      let packetCount = 0;
      let phase = 'listing';
      fixture.peripheral.on('traffic', () => {
        if (++packetCount !== packetIndex) return;
        phases.add(phase);
        injectFault(fixture);
      });
      const outcome = await fixture.update(NEW_IMAGE, { onPhase: (next) => (phase = next) }).catch((error) => error);
      if (packetCount < packetIndex) return [...phases];
      await assertOutcome(fixture, outcome);
      await runTimersUntilSettled(fixture.central.close());
    }
  }
  const ALL_PHASES = ['listing', 'uploading', 'testing', 'restarting', 'confirming'];

  test('resumes the upload after a link loss', async () => {
    const phases = await injectAtEachPacket(
      ({ device }) => device.dropLink(),
      ({ getState, getSentByteCount }, outcome) => {
        expect([outcome, ...getState()]).toEqual([undefined, ...UPDATED]);
        expect(getSentByteCount()).toBeLessThan(NEW_IMAGE.length * 2);
      },
    );
    expect(phases).toEqual(ALL_PHASES);
  });

  test('after a power loss, either confirms the new image or rejects and leaves the old one running', async () => {
    let revertCount = 0;
    const assertOutcome = async ({ getState, update }, outcome) => {
      expect([outcome?.code, ...getState()]).toEqual(outcome ? ['refused', ...UNCHANGED] : [undefined, ...UPDATED]);
      if (outcome?.message.includes('reverted to its old firmware')) revertCount++;
      await update();
      expect(getState()).toEqual(UPDATED);
    };
    expect(await injectAtEachPacket(({ server }) => server.restart(), assertOutcome)).toEqual(ALL_PHASES);
    expect(revertCount).toBeGreaterThan(0);
  });
});

test('with confirm: false, a restart reverts the image, and a second call only confirms it', async () => {
  const { server, update, getState, packets } = createFixture();
  await update(NEW_IMAGE, { confirm: false });
  expect(getState()).toEqual(['2.0.0', false]);
  await expect(update(createImage('3.0.0'))).rejects.toMatchObject(
    matchError('refused', 'The running image is not confirmed'),
  );
  server.restart();
  expect(getState()).toEqual(UNCHANGED);
  await jest.advanceTimersByTimeAsync(20_000);
  await update(NEW_IMAGE, { confirm: false });
  packets.length = 0;
  await update();
  expect([packets.length, ...getState()]).toEqual([2, ...UPDATED]);
});

test.each([
  ['the caller aborts', ({ controller }) => controller.abort(), 2],
  ['the device loses power', ({ server }) => server.restart(), 1],
])('uploads the image again if %s between the hash and the end of the signature', async (_, injectFault, callCount) => {
  const signature = Buffer.concat([Buffer.of(0x20, 0, 0, 4), Buffer.alloc(1024, 0x5a)]);
  const signed = Buffer.concat([NEW_IMAGE, signature]);
  signed.writeUInt16LE(40 + signature.length, NEW_IMAGE.length - 38);
  const { server, update, getState } = createFixture({
    bufferSize: 300,
    bufferCount: 2,
    downFor: 100,
    writeTime: 5,
    verifyImage: ({ bytes }) => signed.equals(bytes),
  });
  const controller = new AbortController();
  let hasInjectedFault = false;
  const onProgress = (sent) => {
    if (sent < NEW_IMAGE.length + 4 || hasInjectedFault) return;
    hasInjectedFault = true;
    injectFault({ controller, server });
  };
  const first = update(signed, { signal: controller.signal, onProgress });
  await (callCount === 1 ? first : first.catch(() => update(signed)));
  expect(getState()).toEqual(UPDATED);
});

test('never confirms an image that the bootloader erases', async () => {
  const { update, getState, packets } = createFixture({ verifyImage: () => false });
  await expect(update()).rejects.toMatchObject(matchError('refused', 'signed with the right key'));
  expect(getState()).toEqual(UNCHANGED);
  expect(Buffer.concat(packets).toString('hex')).not.toContain(`${encodeCborText('confirm')}f5`);
});

test.each([
  [{ slotSize: 1000 }, matchError('refused', 'too large for its slot (SMP group 1, rc 30)')],
  [{ slotSize: 1000, supportsSmpV2: false }, matchError('refused', '(SMP rc 3)')],
  [{ mtu: 23, supportsReassembly: false }, matchError('too-long', 'packetSize')],
  [{ downFor: 1e9 }, matchError('timeout', 'while restarting')],
])('rejects with a specific error for a device with %j', async (options, expected) => {
  await expect(createFixture(options).update()).rejects.toMatchObject(expected);
});

test.each([
  [Buffer.from(NEW_IMAGE).fill(1, 100, 101), {}],
  [Buffer.from('hello'), {}],
  [NEW_IMAGE, { timeout: -1 }],
  [NEW_IMAGE, { silenceTimeout: NaN }],
  [NEW_IMAGE, { confirm: 'false' }],
])('rejects invalid arguments without using the transport (%#)', async (image, options) => {
  const { update, device } = createFixture();
  await expect(update(image, options as object)).rejects.toMatchObject(matchError('invalid-argument'));
  expect([device.calls, jest.getTimerCount()]).toEqual([[], 0]);
});

test.each([
  ['aborted', ({ controller }) => controller.abort()],
  ['disconnected', ({ peripheral }) => peripheral.disconnect()],
])('stops when %s, and the next call resumes the upload', async (code, stop) => {
  const { update, getState, peripheral, getSentByteCount } = createFixture({ writeTime: 100 });
  const image = createImage('2.0.0', 40_000);
  const controller = new AbortController();
  const onProgress = (sent) => {
    if (sent > 30_000) stop({ controller, peripheral });
  };
  await expect(update(image, { signal: controller.signal, onProgress })).rejects.toMatchObject(matchError(code, 'old'));
  const bytesBefore = getSentByteCount();
  await jest.advanceTimersByTimeAsync(200_000);
  expect([getSentByteCount(), ...getState()]).toEqual([bytesBefore, ...UNCHANGED]);
  await update(image);
  expect(getState()).toEqual(UPDATED);
  expect(getSentByteCount() - bytesBefore).toBeLessThan(15_000);
});

test.each(['uploading', 'a chunk', 'testing', 'restarting', 'confirming'])(
  'sends nothing after an abort between two requests, at %s',
  async (abortStep) => {
    const { update, getState, packets } = createFixture({ bufferSize: 300, bufferCount: 2, writeTime: 5 });
    const controller = new AbortController();
    let sent = NaN;
    const abortAt = (currentStep) => {
      if (currentStep !== abortStep) return;
      sent = packets.length;
      controller.abort();
    };
    const options = { signal: controller.signal, onPhase: abortAt, onProgress: () => abortAt('a chunk') };
    await expect(update(NEW_IMAGE, options)).rejects.toMatchObject(matchError('aborted'));
    await jest.advanceTimersByTimeAsync(200_000);
    expect([packets.length, ...getState()]).toEqual([
      sent,
      ...(abortStep === 'confirming' ? ['2.0.0', false] : UNCHANGED),
    ]);
  },
);

test('updates two devices through a central with one connection slot', async () => {
  const transport = new MockTransport();
  const central = new CentralManagerProxy(transport, { maxConnections: 1 });
  const servers = [new SmpServer(), new SmpServer()];
  await runTimersUntilSettled(
    Promise.all(servers.map((server) => updateFirmware(central.peripheral(transport.add(server).id), NEW_IMAGE))),
  );
  expect(servers.map(({ running, confirmed }) => [running.version, confirmed])).toEqual([UPDATED, UPDATED]);
});

test('a slow upload has no overall timeout unless one is specified', async () => {
  const image = createImage('2.0.0', 200_000);
  const start = performance.now();
  await createFixture({ writeTime: 2000 }).update(image);
  expect(performance.now() - start).toBeGreaterThan(200_000);
  await expect(createFixture({ writeTime: 2000 }).update(image, { timeout: 9000 })).rejects.toMatchObject(
    matchError('timeout', 'did not finish within 9 s while uploading'),
  );
});

test('leaves firmware without an SMP service unconfirmed, and reports the reason', async () => {
  const { update, getState, device } = createFixture({
    onRestart: () => device.replace(new GattServer({ level: standard.batteryLevel })),
  });
  await expect(update()).rejects.toMatchObject(matchError('service-not-found', 'cannot be confirmed'));
  expect(getState()).toEqual(['2.0.0', false]);
});

test('fails if the device always loses power at the same offset', async () => {
  const { update, server } = createFixture({ bufferSize: 300, downFor: 100 });
  const onProgress = (sent) => {
    if (sent > 1500) server.restart();
  };
  await expect(update(NEW_IMAGE, { onProgress })).rejects.toMatchObject(matchError('refused', 'Upload stalled'));
});

test('recovers from a corrupt response after a timeout', async () => {
  const { update, getState, peripheral, device, packets } = createFixture({ writeTime: 5 });
  // Extra bytes within a response desynchronize the client's framing, as a lost packet does.
  peripheral.on('traffic', ({ kind }) => {
    if (kind === 'write' && packets.length === 20) device.notifyRaw(SMP, Uint8Array.of(3, 0, 0x10));
  });
  const start = performance.now();
  await update(createImage('2.0.0', 20_000));
  expect(getState()).toEqual(UPDATED);
  expect(performance.now() - start).toBeGreaterThan(25_000);
});

describe('the update fails for a device that', () => {
  function updateServer(server) {
    const transport = new MockTransport();
    const { id } = transport.add(server, { mtu: 247 });
    const central = new CentralManagerProxy(transport);
    central.on('error', () => {});
    return runTimersUntilSettled(updateFirmware(central.peripheral(id), OLD_IMAGE));
  }
  function createRespondingServer(getPayloadHex) {
    const server = new GattServer({ smp: SMP });
    server.channel({ write: 'smp', notify: 'smp', framing: framings.raw }, (request, reply) => {
      const payload = Buffer.from(getPayloadHex(request), 'hex');
      return reply(
        Buffer.of(request[0] + 1, 0, payload.length >> 8, payload.length, ...request.subarray(4, 8), ...payload),
      );
    });
    return server;
  }
  const noImages = `a1${encodeCborText('images')}80`;

  test.each([
    ['has no SMP service', () => new GattServer({ level: standard.batteryLevel }), matchError('service-not-found')],
    ['never responds', () => new GattServer({ smp: SMP }), matchError('timeout', 'received no response')],
    ['responds with invalid CBOR', () => createRespondingServer(() => 'ff'), matchError('decode-failed', 'CBOR')],
    ['declares a huge array', () => createRespondingServer(() => '9a05000000'), matchError('decode-failed', 'CBOR')],
    [
      'responds with a huge number',
      () => createRespondingServer(() => `c259ea60${'ff'.repeat(60_000)}`),
      matchError('timeout', 'received no response'),
    ],
    ['lists no images', () => createRespondingServer(() => 'a0'), matchError('decode-failed', 'no images')],
    [
      'denies access',
      () => createRespondingServer(() => `bf${encodeCborText('rc')}0bff`),
      matchError('refused', 'access is denied'),
    ],
    [
      'supports only SMP 1 and is busy',
      () => createRespondingServer(([first]) => `a1${encodeCborText('rc')}${first & 8 ? '0d' : '0a'}`),
      matchError('refused', 'busy'),
    ],
    [
      'never accepts a chunk',
      () => createRespondingServer((request) => (request[7] === 1 ? `a1${encodeCborText('off')}00` : noImages)),
      matchError('refused', 'Upload stalled'),
    ],
    [
      'returns an offset beyond the end',
      () => createRespondingServer((request) => (request[7] === 1 ? `a1${encodeCborText('off')}19ffff` : noImages)),
      matchError('decode-failed', 'offset'),
    ],
    [
      'computes a different hash',
      () =>
        createRespondingServer((request) =>
          request[7] === 1 ? `a2${encodeCborText('off')}18ac${encodeCborText('match')}f4` : noImages,
        ),
      matchError('refused', 'corrupted'),
    ],
  ])('%s', async (_, createServer, expected) => {
    await expect(updateServer(createServer())).rejects.toMatchObject(expected);
  });
});
