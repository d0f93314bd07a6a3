export { PoolTransport } from './pool-transport.ts';
export type { RadioStatus } from './types.ts';
