import { CentralManagerProxy } from 'blueproxy';
import { LockProxy, LockServer } from 'blueproxy/devices';
import { MockTransport } from 'blueproxy/mocks';
import { NobleTransport } from 'blueproxy/noble';
import { RecordingTransport, formatRecording, parseRecording, replay } from 'blueproxy/recording';
import { createHciHarness } from '../../transport-noble/test/fixtures.ts';

const password = 'correct horse battery staple';
/** Every 6-byte substring of the password, as text and as hex, because packets can split it at any offset. */
const passwordFragments = Array.from({ length: password.length - 5 }, (_, offset) =>
  password.slice(offset, offset + 6),
).flatMap((part) => [part, Buffer.from(part).toString('hex')]);

test.each(['bean', 'uart'])(
  'a lock over %s is recorded through noble, and replayed without its password',
  async (link) => {
    const messages = [];
    async function openLock(transport, secret) {
      const central = new CentralManagerProxy(transport, { log: ({ message }) => messages.push(message) });
      try {
        const { closed } = await new LockProxy(await central.find({ name: 'Door' }), { password: secret }).open();
        await closed;
      } finally {
        await central.close();
      }
    }

    const changes = [];
    const harness = createHciHarness();
    const server = new LockServer({ password, link, openFor: 50, onChange: (isOpen) => changes.push(isOpen) });
    await harness.addDevice(server, { name: 'Door' }, { mtu: 23 });
    const recorder = new RecordingTransport(new NobleTransport({ noble: harness.noble('stoprocent').noble }));
    await openLock(recorder, password);
    expect(changes).toEqual([true, false]);

    const file = formatRecording(recorder.recording());
    for (const secret of [password, 'x', password.repeat(2)]) {
      const mock = new MockTransport();
      replay(mock, parseRecording(file));
      await openLock(mock, secret);
    }
    expect(messages.join()).toContain('(secret)');
    expect(passwordFragments.filter((fragment) => (file + messages.join()).includes(fragment))).toEqual([]);
  },
);
