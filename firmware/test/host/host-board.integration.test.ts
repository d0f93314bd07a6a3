import { join } from 'node:path';
import { describeWithPrograms } from '../../../test-support/programs.ts';
import { BUILD_TIMEOUT_MS, HostBoard, MILLIS_WRAP_MS, buildSketch } from './host-board.ts';

const buildFixture = (name) => buildSketch({ directory: join(__dirname, 'fixtures', name), platform: 'arduino' });
const encodeText = (value) => new Uint8Array(Buffer.from(value));

describeWithPrograms({ 'g++': 'g++' }, 'the host harness', () => {
  let program, board;
  beforeAll(async () => {
    program = await buildFixture('probe');
  }, BUILD_TIMEOUT_MS);
  afterEach(() => board?.stop());

  async function connect(options?) {
    board = await HostBoard.start(program, options);
    const events = { lost: jest.fn(), servicesChanged: jest.fn() };
    const link = await board.createTransport().connect(board.id, events, new AbortController().signal);
    const [input] = await (await link.services())[0].characteristics();
    return { input, lost: events.lost };
  }

  test('a compiler warning fails the build', async () => {
    await expect(buildFixture('warning')).rejects.toThrow('-Werror=unused-variable');
  });

  test('an out-of-bounds read fails the test', async () => {
    const { input } = await connect();
    await expect(input.write(encodeText('o'))).rejects.toThrow('heap-buffer-overflow');
    await expect(board.stop()).rejects.toThrow('heap-buffer-overflow');
  });

  test('pinMode drives a pin low regardless of earlier writes', async () => {
    await connect();
    expect(board.pinChanges.map(({ state }) => state)).toEqual(['high', 'low']);
  });

  test('an empty value is unreadable, values are truncated to their size, and notifications to the MTU', async () => {
    const { input } = await connect();
    await expect(input.read()).rejects.toMatchObject({ attCode: 0x07 });
    const echoes = [];
    await input.subscribe((bytes) => echoes.push(bytes.length));
    await input.write(new Uint8Array(40));
    expect(await input.read()).toHaveLength(30);
    expect(echoes).toEqual([20]);
  });

  test('each write within one poll calls the handler, but written() sees only the last', async () => {
    const { input } = await connect();
    board.stepMs = 0;
    for (const command of 'mm-') await input.writeWithoutResponse(encodeText(command));
    await board.run(10);
    expect([board.get('handled'), board.serial]).toEqual(['3', '']);
  });

  test('no request is handled during delay()', async () => {
    const { input } = await connect();
    const before = board.now;
    await input.write(encodeText('d'));
    await input.read();
    expect(board.now - before).toBeGreaterThan(5000);
  });

  test('millis() wraps around', async () => {
    const { input } = await connect({ millis: MILLIS_WRAP_MS - 1000 });
    await board.skip(1000);
    await input.write(encodeText('m'));
    expect(Number(board.serial)).toBeGreaterThan(200);
    expect(Number(board.serial)).toBeLessThan(300);
  });

  test('the connection ends if the sketch hangs', async () => {
    const { input, lost } = await connect();
    await input.write(encodeText('h'));
    await expect(input.read()).rejects.toMatchObject({ code: 'disconnected' });
    expect(lost).toHaveBeenCalledTimes(1);
  });

  test('a sketch can disconnect', async () => {
    const { input, lost } = await connect();
    await input.write(encodeText('x'));
    expect(lost).toHaveBeenCalledTimes(1);
  });

  test('a power cut ends the connection and releases the pins, but retains the variables', async () => {
    const { input, lost } = await connect();
    await input.write(encodeText('c'));
    expect([lost.mock.calls.length, board.getPinState(2), board.isAdvertising]).toEqual([1, 'input', false]);
    await board.reboot();
    expect([board.get('boots'), board.isAdvertising]).toEqual(['2', true]);
  });
});
