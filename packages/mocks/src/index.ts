export { MockTransport } from './mock-transport.ts';
export type { MockDeviceOptions, MockOperation, MockPairing, MockPeripheral, MockTable } from './types.ts';
