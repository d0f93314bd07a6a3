import { CentralManagerProxy } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import * as fc from 'fast-check';
import { LockServer } from '../../../packages/devices/src/lock/index.ts';
import { uartNotify, uartWrite } from '../../../packages/devices/src/lock/profile.ts';
import {
  KEY,
  NONCE,
  PASSWORD,
  flipBit,
  frameMessage,
  computeMac,
} from '../../../packages/devices/test/lock/harness/wire.ts';
import { describeWithPrograms } from '../../../test-support/programs.ts';
import { BUILD_TIMEOUT_MS } from '../host/host-board.ts';
import { EEPROM, LockConsole, type RawSecret } from './harness/lock-console.ts';

jest.setTimeout(BUILD_TIMEOUT_MS);

interface LockUnderTest {
  send(bytes: Uint8Array): Promise<string[]>;
  wait(ms: number): Promise<string[]>;
  isOpen(): boolean;
}

/**
 * An `answer` step answers the subject's latest challenge. If its value is a number, that bit of the answer is flipped.
 */
type Step = { bytes: Uint8Array } | { wait: number } | { answer: number | undefined };

const byteSteps = (source: fc.Arbitrary<Uint8Array>) => source.map((value): Step => ({ bytes: value }));
const textSteps = (...choices: string[]) => byteSteps(fc.constantFrom(...choices).map((s) => Buffer.from(s, 'latin1')));
const messageSteps = (...bodies: string[]) => byteSteps(fc.constantFrom(...bodies).map(frameMessage));
const boundaryDelays = fc.constantFrom(1, 1999, 2000, 4999, 5000, 9999, 10_000, 300_000);

const STEPS_WITHOUT_SECRET = [
  byteSteps(fc.uint8Array({ minLength: 1, maxLength: 200, size: 'max' })),
  byteSteps(fc.uint8Array({ minLength: 1, max: 4 })),
  textSteps('\x02', '\x03', '\x02?', '\x02!', NONCE, `\x02${'x'.repeat(127)}`, `\x02${PASSWORD.slice(0, -1)}`),
  messageSteps('', `${PASSWORD}\0`, PASSWORD.slice(1), `?${NONCE.toUpperCase()}`, `?${NONCE}0`, `!${NONCE}`),
  messageSteps(`?${NONCE}`),
  fc.nat(127).map((answer): Step => ({ answer })),
  boundaryDelays.map((wait): Step => ({ wait })),
  fc.nat(200_000).map((wait): Step => ({ wait })),
];
const STEPS_WITH_SECRET = [messageSteps(PASSWORD), messageSteps(`?${NONCE}`), fc.constant<Step>({ answer: undefined })];

/**
 * Returns the replies and the open state after each step. The two implementations generate different challenges, so
 * tokens are verified and then removed.
 */
async function recordTranscript(subject: LockUnderTest, steps: Step[]): Promise<string[][]> {
  let challenge = NONCE;
  const transcript = [];
  for (const step of steps) {
    let lines;
    if ('wait' in step) lines = await subject.wait(step.wait);
    else if ('bytes' in step) lines = await subject.send(step.bytes);
    else {
      const answer = computeMac('open', challenge);
      lines = await subject.send(frameMessage(`!${step.answer === undefined ? answer : flipBit(answer, step.answer)}`));
    }
    const normalizedLines = lines.map((line) => {
      if (line === `OK ${computeMac('opened', challenge)}`) return 'OK';
      if (!/^Challenge [0-9a-f]{32}$/.test(line)) return line;
      challenge = line.slice(-32);
      return 'Challenge';
    });
    transcript.push([...normalizedLines, subject.isOpen() ? '(open)' : '(closed)']);
  }
  return transcript;
}

async function recordServerTranscript(secret: RawSecret, steps: Step[]): Promise<string[][]> {
  const server = new LockServer({ ...secret, link: 'uart' });
  const transport = new MockTransport();
  const central = new CentralManagerProxy(transport);
  const device = central.peripheral(transport.add(server).id);
  let receivedText = '';
  await device.characteristic(uartNotify).subscribe((packet) => (receivedText += Buffer.from(packet).toString()));
  const collectLinesAfter = async (action: unknown) => {
    await action;
    await new Promise(setImmediate);
    const lines = receivedText.split('\r\n');
    receivedText = lines.pop()!;
    return lines;
  };
  const subject: LockUnderTest = {
    send: (packet) => collectLinesAfter(device.characteristic(uartWrite).write(packet)),
    wait: (ms) => collectLinesAfter(jest.advanceTimersByTime(ms)),
    isOpen: () => server.isOpen,
  };
  return recordTranscript(subject, steps).finally(() => central.close());
}

describeWithPrograms({ 'g++': 'g++' }, 'the C++ lock and LockServer, on seeded random streams', () => {
  let lock: LockConsole;
  beforeAll(async () => {
    lock = await LockConsole.start();
  });
  afterAll(() => lock.stop());
  beforeEach(() => jest.useFakeTimers({ doNotFake: ['setImmediate', 'nextTick'] }));
  afterEach(() => jest.useRealTimers());

  /** Asserts that both implementations produce the same transcripts, and returns the distinct first words in them. */
  async function expectSameTranscripts(secret: RawSecret, stepArbitraries: fc.Arbitrary<Step>[]): Promise<string[]> {
    const replyKinds = new Set<string>();
    const firmware: LockUnderTest = {
      send: (packet) => lock.send(packet),
      wait: (ms) => lock.runCommand(`wait ${ms}`),
      isOpen: () => lock.isOpen,
    };
    const streams = fc.array(fc.oneof(...stepArbitraries), { minLength: 20, maxLength: 120, size: 'max' });
    const property = fc.property(streams, async (steps) => {
      await lock.reset(secret, EEPROM, 2 ** 32 - 100_000);
      const expected = await recordTranscript(firmware, steps);
      expect(await recordServerTranscript(secret, steps)).toEqual(expected);
      for (const line of expected.flat()) replyKinds.add(line.split(' ')[0]!);
    });
    await fc.assert(property, { seed: 20_240_229, numRuns: 100 });
    return [...replyKinds].sort();
  }

  describe.each([
    ['a password', { password: PASSWORD }, []],
    ['a key', { key: KEY }, ['Challenge', 'Expired']],
  ])('with %s', (_, secret, extraReplies) => {
    const failureReplies = ['(closed)', 'Error', 'No', 'Wait', ...extraReplies];

    test('send the same replies, and neither opens without the secret', async () => {
      expect(await expectSameTranscripts(secret, STEPS_WITHOUT_SECRET)).toEqual(failureReplies.toSorted());
    });

    test('send the same replies when the secret is mixed with noise', async () => {
      const replyKinds = await expectSameTranscripts(secret, [
        ...STEPS_WITHOUT_SECRET,
        ...STEPS_WITH_SECRET,
        ...STEPS_WITH_SECRET,
      ]);
      expect(replyKinds).toEqual([...failureReplies, '(open)', 'OK', 'Closed'].toSorted());
    });
  });
});
