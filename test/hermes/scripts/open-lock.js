import { CentralManagerProxy } from 'blueproxy';
import { LockProxy, LockServer } from 'blueproxy/devices';
import { MockTransport } from 'blueproxy/mocks';
import { assertEqual } from './assertions.js';

export const cases = {
  async 'opens the simulated lock with a password, and waits for it to close'() {
    const password = 'simulated';
    const transport = new MockTransport();
    const server = new LockServer({ password, openFor: 1000 });
    const central = new CentralManagerProxy(transport);
    const lock = new LockProxy(central.peripheral(transport.add(server).id), { password });

    const { closed } = await lock.open();
    assertEqual(server.isOpen, true);
    assertEqual((await lock.readStatus()).temperature, server.temperature);
    await closed;
    assertEqual(server.isOpen, false);
    await central.close();
  },
};
