// Compares the client and the simulated proxy with traces that were recorded from the firmware of October 2024.
import assert from 'node:assert';
import { createPrivateKey } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { fromHex, uuid } from 'blueproxy';
import { EspHomeTransport } from 'blueproxy/esphome';
import { describeWithVectors } from '../../../test-support/programs.ts';
import { FrameReader, NOISE, PLAINTEXT, encodeNoiseFrame, encodePlaintextFrame } from '../src/wire/frames.ts';
import { MESSAGE } from '../src/wire/messages.ts';
import { Handshake } from '../src/wire/noise.ts';
import { Fields } from '../src/wire/protobuf.ts';
import { afterTest, createBatteryServer, level, createProxyHarness, waitUntil } from './fixtures.ts';

const X25519_PKCS8_PREFIX = '302e020100300506032b656e04220420';

/** Returns all bytes that one side sent. */
const getSentBytes = (trace, side: 'client' | 'proxy') =>
  Buffer.from(trace.wire.map((chunk) => chunk[side] ?? '').join(''), 'hex');
const parseFrames = (bytes: Buffer, framing: 0 | 1) => [...new FrameReader(framing).read(bytes)];
const formatFrames = (frames) => frames.map(({ id, body }) => `${id}:${body.toString('hex')}`);
const importEphemeralKey = (trace) =>
  createPrivateKey({
    key: Buffer.from(`${X25519_PKCS8_PREFIX}${trace.clientEphemeralPrivateKey}`, 'hex'),
    format: 'der',
    type: 'pkcs8',
  });

describeWithVectors('esphome.json', 'the recorded firmware', (path) => {
  const [trace, secondTrace, noiseTrace, secondNoiseTrace, wrongKeyTrace] = JSON.parse(
    readFileSync(path, 'utf8'),
  ).connections;
  /** The host name in the recorded hello response. */
  const recordedName = new Fields(parseFrames(getSentBytes(trace, 'proxy'), PLAINTEXT)[0].body).getText(4);

  test.each([
    ['a complete session', noiseTrace, trace],
    ['a second client', secondNoiseTrace, secondTrace],
  ])(
    'the Noise implementation reproduces and decrypts the recorded bytes of %s',
    (_, noiseRecording, plaintextRecording) => {
      const handshake = new Handshake(Buffer.from(noiseRecording.key, 'hex'), importEphemeralKey(noiseRecording));
      const handshakeFrames = [
        encodeNoiseFrame(Buffer.alloc(0)),
        encodeNoiseFrame(Buffer.concat([Buffer.of(0), handshake.writeMessage()])),
      ];
      const [, handshakeResponse, ...encryptedFrames] = parseFrames(getSentBytes(noiseRecording, 'proxy'), NOISE);
      handshake.readMessage(handshakeResponse.body.subarray(1));
      const { toProxy, fromProxy } = handshake.split();
      const sent = parseFrames(getSentBytes(plaintextRecording, 'client'), PLAINTEXT).map(({ id, body }) =>
        toProxy.encryptFrame(id, body),
      );
      expect(Buffer.concat([...handshakeFrames, ...sent]).toString('hex')).toBe(
        getSentBytes(noiseRecording, 'client').toString('hex'),
      );
      expect(formatFrames(encryptedFrames.map(({ body }) => fromProxy.decryptFrame(body)))).toEqual(
        formatFrames(parseFrames(getSentBytes(plaintextRecording, 'proxy'), PLAINTEXT)),
      );
    },
  );

  /** Connects a minimal client that exchanges single frames with a simulated proxy, using Noise if the proxy has a key. */
  async function connectClient(proxy) {
    const socket = connect(proxy.port, '127.0.0.1').setNoDelay();
    afterTest(() => socket.destroy());
    const reader = new FrameReader(proxy.key ? NOISE : PLAINTEXT);
    const received = [];
    let ciphers;
    socket.on('data', (chunk: Buffer) => {
      for (const frame of reader.read(chunk))
        received.push(ciphers ? ciphers.fromProxy.decryptFrame(frame.body) : frame);
    });
    if (proxy.key) {
      const handshake = new Handshake(proxy.key, importEphemeralKey(noiseTrace));
      handshake.writeMessage();
      socket.write(fromHex(noiseTrace.wire[0].client + noiseTrace.wire[1].client));
      await waitUntil(() => received.length === 2);
      const [noiseHello, handshakeResponse] = received.splice(0);
      assert.deepEqual(
        formatFrames([noiseHello]),
        formatFrames(parseFrames(getSentBytes(noiseTrace, 'proxy'), NOISE).slice(0, 1)),
      );
      handshake.readMessage(handshakeResponse.body.subarray(1));
      ciphers = handshake.split();
    }
    return {
      received,
      send: ({ id, body }) =>
        socket.write(ciphers ? ciphers.toProxy.encryptFrame(id, body) : encodePlaintextFrame(id, body)),
    };
  }

  test.each([false, true])(
    'the simulated old proxy responds with the recorded bytes (encrypted: %s)',
    async (isEncrypted) => {
      const harness = createProxyHarness({ advertisingIntervalMs: Infinity });
      const encrypted = isEncrypted && fromHex(noiseTrace.key).toBase64();
      const proxy = await harness.addProxy({ firmware: 'old', name: recordedName, slots: 2, encrypted, rssi: -60 });
      const servers = [0x57, 0x58].map(createBatteryServer);
      const devices = servers.map((server, index) => harness.addDevice(server, {}, { id: `c0000000005${7 + index}` }));
      devices[0].errorCodesByHandle.set(9, 5);
      const firstClient = await connectClient(proxy);
      const requests = parseFrames(getSentBytes(trace, 'client'), PLAINTEXT);
      const expected = parseFrames(getSentBytes(trace, 'proxy'), PLAINTEXT);
      const waitForResponses = (count: number) => waitUntil(() => firstClient.received.length >= count);

      // The cumulative number of responses after each request.
      const responseCounts = [1, 2, 3, 3, 4, 6, 9, 11, 12, 13, 14, 15, 19, 20, 21, 23, 24, 24, 27];
      for (const [step, request] of requests.entries()) {
        firstClient.send(request);
        await waitForResponses(responseCounts[step]);
        if (request.id === MESSAGE.slotsRequest) {
          proxy.setRssi(devices[1], null);
          harness.advertise();
          proxy.setRssi(devices[1], -60);
        }
        if (request.id === MESSAGE.writeDescriptorRequest) await servers[0].update('level', 0x2a);
        if (request.id === MESSAGE.unsubscribeRequest)
          await waitUntil(() => !proxy.hasOwner && proxy.usedSlotCount === 0);
        if (responseCounts[step] !== 23) continue;
        // The second client connects at this point of the recording.
        const secondClient = await connectClient(proxy);
        parseFrames(getSentBytes(secondTrace, 'client'), PLAINTEXT).forEach(secondClient.send);
        await waitForResponses(24);
        await waitUntil(() => secondClient.received.length >= 3);
        expect(formatFrames(secondClient.received)).toEqual(
          formatFrames(parseFrames(getSentBytes(secondTrace, 'proxy'), PLAINTEXT)),
        );
      }
      expect(formatFrames(firstClient.received)).toEqual(formatFrames(expected));
    },
  );

  test('the simulated old proxy rejects a wrong key with the recorded bytes', async () => {
    const proxy = await createProxyHarness().addProxy({
      firmware: 'old',
      name: recordedName,
      encrypted: fromHex(noiseTrace.key).toBase64(),
    });
    const socket = connect(proxy.port, '127.0.0.1');
    socket.write(getSentBytes(wrongKeyTrace, 'client'));
    expect(Buffer.concat(await socket.toArray())).toEqual(getSentBytes(wrongKeyTrace, 'proxy'));
  });

  async function startServer(onSocket) {
    const server = createServer((socket) => onSocket(socket.setNoDelay().on('error', () => {})));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    afterTest(() => new Promise((resolve) => server.close(resolve)));
    return { host: '127.0.0.1', port: server.address().port };
  }

  async function openTransport(options) {
    const transport = new EspHomeTransport(options);
    const observed = { state: 'unknown', hint: '' };
    afterTest(() => transport.close());
    await transport.open((state, hint) => Object.assign(observed, { state, hint }));
    await waitUntil(() => observed.state !== 'unknown');
    return { transport, ...observed };
  }

  test('the transport sends the recorded requests, and parses the recorded responses', async () => {
    const requests = formatFrames(parseFrames(getSentBytes(trace, 'client'), PLAINTEXT));
    const responses = parseFrames(getSentBytes(trace, 'proxy'), PLAINTEXT);
    // The indices of the recorded responses, by request index. A request that differs in any byte gets no response.
    const responseIndices = {
      1: [1],
      2: [2],
      3: [],
      4: [3, 4],
      6: [6, 7, 8],
      7: [9, 10],
      8: [11],
      10: [13],
      11: [14, 15],
    };
    const indicesByRequest = new Map(
      Object.entries(responseIndices).map(([request, indices]) => [requests[request], indices]),
    );
    const unrecordedIds: number[] = [];
    const address = await startServer((socket) => {
      const reader = new FrameReader(PLAINTEXT);
      socket.on('data', (chunk) => {
        for (const frame of reader.read(chunk)) {
          const indices = frame.id === MESSAGE.helloRequest ? [0] : indicesByRequest.get(formatFrames([frame])[0]);
          if (frame.id === MESSAGE.pingRequest)
            socket.write(encodePlaintextFrame(MESSAGE.pingResponse, Buffer.alloc(0)));
          else if (frame.id === MESSAGE.disconnectRequest) socket.end();
          else if (!indices) unrecordedIds.push(frame.id);
          else
            socket.write(
              Buffer.concat(indices.map((index) => encodePlaintextFrame(responses[index].id, responses[index].body))),
            );
        }
      });
    });
    const { transport, state } = await openTransport(address);
    expect([state, transport.info, transport.slots]).toEqual([
      'poweredOn',
      { name: recordedName, version: 'dev', canConnect: true },
      { free: 2, limit: 2 },
    ]);
    const { signal } = new AbortController();
    const link = await transport.connect('c00000000057', { lost() {}, servicesChanged() {} }, signal);
    const [service] = await link.services();
    const [characteristic] = await service.characteristics();
    const values: number[] = [];
    expect([link.mtu, service.uuid, characteristic.uuid]).toEqual([247, uuid(0x180f), level.uuid]);
    expect(characteristic.properties.toSorted()).toEqual(level.properties.toSorted());
    expect([...(await characteristic.read())]).toEqual([0x57]);
    await characteristic.subscribe((bytes) => values.push(...bytes));
    await waitUntil(() => values.length > 0);
    expect([values, transport.slots.free]).toEqual([[0x2a], 1]);
    // The only unrecorded requests are the read that probes for ownership, and the one that clears the cached table.
    expect(unrecordedIds).toEqual([MESSAGE.readRequest, MESSAGE.deviceRequest]);
  });

  test('the transport recognizes the recorded response to a wrong key', async () => {
    const address = await startServer((socket) =>
      socket.once('data', () => socket.end(getSentBytes(wrongKeyTrace, 'proxy'))),
    );
    const encryptionKey = fromHex(wrongKeyTrace.key).toBase64();
    expect(await openTransport({ ...address, encryptionKey })).toMatchObject({
      state: 'unauthorized',
      hint: expect.stringContaining('key is wrong'),
    });
  });
});
