// The QEMU suite cannot test these: bluetoothd picks random passkeys, and the virtual keypad reports no key presses.
import { PromptHandler } from '../src/agent.ts';

const createRequest = (member, ...rest) => ({ member, body: ['/org/bluez/hci0/dev_02_00_00_00_00_01', ...rest] });

test('restores the leading zeros of a passkey, which BlueZ sends as a number', async () => {
  const confirm = jest.fn(async () => true);
  await new PromptHandler().handleRequest(createRequest('RequestConfirmation', 42), { confirm });
  expect(confirm.mock.calls[0][0]).toBe('000042');
  expect(
    await new PromptHandler().handleRequest(createRequest('RequestPasskey'), { passkey: async () => '000089' }),
  ).toBe(89);
});

test('displays a passkey once, however many keys are pressed, until the handler is closed', async () => {
  const display = jest.fn();
  const promptHandler = new PromptHandler();
  for (const entered of [0, 1, 2])
    await promptHandler.handleRequest(createRequest('DisplayPasskey', 7, entered), { display });
  const [[digits, signal], ...laterCalls] = display.mock.calls;
  expect([digits, signal.aborted, laterCalls]).toEqual(['000007', false, []]);
  promptHandler.close();
  expect(signal.aborted).toBe(true);
});
