// A user's script that serves a lock until it receives input on stdin. It exits only when its event loop is empty.
import { once } from 'node:events';
import { PeripheralManagerProxy } from 'blueproxy';
import { LockServer } from 'blueproxy/devices';
import { BlenoTransport } from 'blueproxy/noble';

const manager = new PeripheralManagerProxy(new BlenoTransport());
const onChange = (isOpen) => console.log(isOpen ? 'open' : 'shut');
const options = { timeout: 120_000 };
await manager.serve([new LockServer({ password: 'open sesame', link: 'uart', onChange })], options);
await manager.startAdvertising({ name: 'Door' }, options);
console.log('advertising');
await once(process.stdin, 'data');
process.stdin.destroy();
await manager.close(options);
console.log('closed');
