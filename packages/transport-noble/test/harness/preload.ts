import Module from 'node:module';
import type { VirtualController } from './virtual-controller.ts';
import { FORKS, createSocketPackage } from './hci-socket.ts';
import { HciHarness } from './harness.ts';

/** Creates the devices for a child process. `adapter` is the controller that its noble or bleno will use. */
export type ChildFixture = (harness: HciHarness, adapter: VirtualController) => unknown;

/** Makes every noble and bleno that this process loads afterwards use one virtual controller. */
export function preload(fixture: ChildFixture): void {
  const harness = new HciHarness();
  const adapter = harness.medium.addAdapter({ address: '02:00:00:00:ff:ff' });
  const sockets = new Map(
    FORKS.map((fork) => [`@${fork}/bluetooth-hci-socket`, createSocketPackage(fork, adapter, harness.sockets)]),
  );
  const loader = Module as unknown as { _load(request: string, ...rest: unknown[]): unknown };
  const originalLoad = loader._load.bind(loader);
  loader._load = (request, ...rest) => sockets.get(request) ?? originalLoad(request, ...rest);
  void fixture(harness, adapter);
}
