import 'reflect-metadata';
import { CentralManagerProxy } from 'blueproxy';
import { TRANSPORT, registerBle } from 'blueproxy/di';
import { MockTransport } from 'blueproxy/mocks';
import { container } from 'tsyringe';

function createContainers() {
  const parent = container.createChildContainer();
  registerBle(parent, new MockTransport({ state: 'poweredOff' }), { timeouts: { find: 5 } });
  const child = parent.createChildContainer();
  child.register(TRANSPORT, { useValue: new MockTransport() });
  return { parent, child };
}

test("each container has one central, on its own transport, with the parent's options", async () => {
  const { parent, child } = createContainers();
  const [parentCentral, childCentral] = [parent.resolve(CentralManagerProxy), child.resolve(CentralManagerProxy)];
  expect([
    parent.resolve(CentralManagerProxy) === parentCentral,
    childCentral === parentCentral,
    childCentral instanceof CentralManagerProxy,
  ]).toEqual([true, false, true]);
  await expect(parentCentral.find({})).rejects.toMatchObject({ code: 'adapter-off' });
  await expect(childCentral.find({})).rejects.toThrow('in 5 ms');
});

test('disposing a container closes only its own central', async () => {
  const { parent, child } = createContainers();
  const [parentCentral, childCentral] = [parent.resolve(CentralManagerProxy), child.resolve(CentralManagerProxy)];
  await child.dispose();
  await expect(childCentral.find({})).rejects.toMatchObject({ code: 'closed' });
  await expect(parentCentral.find({})).rejects.toMatchObject({ code: 'adapter-off' });
});

test('registering again in a child container does not affect the parent', async () => {
  const { parent, child } = createContainers();
  registerBle(child, new MockTransport({ state: 'unauthorized' }));
  await expect(child.resolve(CentralManagerProxy).find({})).rejects.toMatchObject({ code: 'permission-denied' });
  await expect(parent.resolve(CentralManagerProxy).find({})).rejects.toMatchObject({ code: 'adapter-off' });
});
