export { type CreateTransportOptions, createTransport } from './create-transport.ts';
export type { LocalTransport } from './local-transport.ts';
